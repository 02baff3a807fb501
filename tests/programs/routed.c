/* A program whose malloc is the group allocator, for the C library's own needs too. */
#include "support/support.h"

#include <directmemory/directmemory.h>
#include <stdio.h>

#if DM_SANITIZED

/* A sanitizer has to own malloc. */
int main(void)
{
    return 1;
}

#else

void *__libc_malloc(size_t size);
void *__libc_realloc(void *object, size_t size);
void __libc_free(void *object);

static _Atomic dmem_group everything;
static _Thread_local bool routing, inside;

static void *allocate(size_t size)
{
    if (!routing)
        return __libc_malloc(size);
    if (inside)
        abort();
    inside = true;
    void *object = dmem_group_alloc(everything, size);
    inside = false;
    return object != NULL ? object : __libc_malloc(size);
}

void *malloc(size_t size)
{
    return allocate(size);
}

void *calloc(size_t nmemb, size_t size)
{
    void *object = allocate(nmemb * size);

    return object != NULL ? memset(object, 0, nmemb * size) : NULL;
}

void *realloc(void *ptr, size_t size)
{
    if (ptr != NULL && dmem_group_usable_size(ptr) == 0)
        return __libc_realloc(ptr, size);
    return ptr != NULL ? dmem_group_realloc(everything, ptr, size) : allocate(size);
}

void free(void *ptr)
{
    if (dmem_group_usable_size(ptr) != 0)
        dmem_group_free(ptr);
    else
        __libc_free(ptr);
}

static void print_and_evict(void *unused)
{
    char *text;
    size_t length;
    FILE *stream = open_memstream(&text, &length);

    (void)unused;
    CHECK(stream != NULL);
    for (int i = 0; i < 30000; i++) {
        fprintf(stream, "%099d\n", i);
        if (i % 15000 == 0)
            CHECK_OK(dmem_evict_group(everything));
    }
    CHECK(fclose(stream) == 0);
    CHECK_LE(length, dmem_group_usable_size(text));
    for (long i = 0; i < 30000; i++)
        CHECK(strtol(text + i * 100, NULL, 10) == i);
    free(text);
}

static void *on_thread(void *unused)
{
    routing = true;
    print_and_evict(unused);
    return NULL;
}

int main(void)
{
    dmem_group group;

    set_time_out(20);
    CHECK_OK(dmem_create_group(0, &group, 0, NULL));
    everything = group;
    routing = true;
    pthread_t thread = start_thread(on_thread, NULL);
    print_and_evict(NULL);
    CHECK_CHILD(start_child(print_and_evict, NULL));
    finish_thread(thread);
    return 0;
}

#endif
