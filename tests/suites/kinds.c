/* Which kinds of memory can join a group, and which are refused. */
#include "support/paging.h"

#include <criterion/criterion.h>

#include <fcntl.h>
#include <gnu/libc-version.h>
#include <link.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/auxv.h>

/* Enough for a whole page of any size, at any alignment. */
#define ROOM (128 * KIB)

static char initialized[ROOM] = {1, 2, [ROOM / 2] = 3};
static char zeroed[ROOM];
static const char constant[ROOM] = {4, 5, [ROOM / 2] = 6};
static _Thread_local char thread_local[ROOM];

DMEM_CODE_SECTION(kinds);

DMEM_CODE(kinds) static int triple(int value)
{
    return 3 * value;
}

DMEM_CODE(kinds) static int triple_and_add(int value, const char *addend)
{
    return triple(value) + *addend;
}

/* Evicts the group of the code that is running, and returns into it. */
DMEM_CODE(kinds) static int evict_own_group(dmem_group group)
{
    return dmem_evict_group(group) == DMEM_OK ? triple(5) : 0;
}

static char *page_of(const void *address)
{
    return (char *)dm_round_down((uintptr_t)address, PAGE);
}

static char *first_whole_page(const void *address)
{
    return page_of((const char *)address + PAGE - 1);
}

Test(kinds, the_macro_gives_whole_pages)
{
    dmem_block code = DMEM_CODE_BLOCK(kinds);

    CHECK((uintptr_t)code.addr % PAGE == 0 && code.size % PAGE == 0 && code.size > 0);
    CHECK((uintptr_t)triple - (uintptr_t)code.addr < code.size);
    CHECK((uintptr_t)evict_own_group - (uintptr_t)code.addr < code.size);
}

Test(kinds, calling_an_evicted_function_loads_its_group, .init = pin_whole_loading)
{
    struct sample data = resident_sample(SMALL, 1);
    dmem_block code = DMEM_CODE_BLOCK(kinds);

    CHECK_OK(add_block(data.group, code.addr, code.size));
    CHECK_EQ(pool_stats(DMEM_POOL_CODE).managed_bytes, code.size);
    CHECK_EQ(pool_stats(DMEM_POOL_DATA).managed_bytes, SMALL);
    for (int i = 0; i < 3; i++) {
        EVICT(data);
        CHECK(is_absent(code.addr, code.size));
        CHECK(triple(i) == 3 * i);
        CHECK(is_resident(data.memory, SMALL));
    }
    CHECK(evict_own_group(data.group) == 15);
    CHECK(signal_from_write(code.addr) == SIGSEGV);
    CHECK_OK(dmem_discard_group(data.group));
    EVICT(data);
    CHECK_OK(dmem_destroy_group(data.group));
    CHECK(triple_and_add(2, data.memory) == 6);
}

static void call_triple(void *unused)
{
    (void)unused;
    CHECK(triple(7) == 21);
}

Test(kinds, a_child_can_call_an_evicted_function)
{
    dmem_block code = DMEM_CODE_BLOCK(kinds);

    CHECK_OK(dmem_evict_group(group_of(code.addr, code.size)));
    CHECK_CHILD(start_child(call_triple, NULL));
    CHECK(is_absent(code.addr, code.size));
}

static void check_pageable(char *memory, size_t size)
{
    dmem_group group;

    fill(memory, size, 1);
    group = group_of(memory, size);
    for (uint64_t seed = 1; seed < 3; seed++) {
        CHECK_OK(dmem_evict_group(group));
        CHECK(is_absent(first_whole_page(memory), PAGE));
        CHECK_BYTES(memory, size, seed);
        fill(memory, size, seed + 1);
    }
    CHECK_OK(dmem_evict_group(group));
    CHECK_OK(dmem_destroy_group(group));
    CHECK_BYTES(memory, size, 3);
}

Test(kinds, data_and_bss_can_join)
{
    dmem_group group = group_of(initialized, ROOM);

    CHECK_OK(dmem_evict_group(group));
    CHECK(peek(initialized + 1) == 2 && peek(initialized + ROOM / 2) == 3);
    CHECK_OK(dmem_destroy_group(group));
    check_pageable(initialized, ROOM);
    check_pageable(zeroed, ROOM);
}

Test(kinds, heap_memory_can_join)
{
    static const size_t sizes[] = {100000, 5 * MIB};

    for (size_t i = 0; i < COUNT(sizes); i++) {
        char *memory = malloc(sizes[i]);
        CHECK(memory != NULL);
        check_pageable(memory, sizes[i]);
        free(memory);
    }
}

Test(kinds, constants_can_join_and_stay_read_only)
{
    char *middle = (char *)constant + ROOM / 2;
    dmem_group group = group_of((char *)constant, ROOM);

    CHECK_OK(dmem_evict_group(group));
    CHECK(is_absent(middle, 1));
    CHECK(peek(middle) == 6);
    CHECK(signal_from_write(middle) == SIGSEGV);
    CHECK_OK(dmem_discard_group(group));
    CHECK_OK(dmem_evict_group(group));
    CHECK_OK(dmem_destroy_group(group));
    CHECK(peek(middle) == 6);
    CHECK(signal_from_write(middle) == SIGSEGV);
}

static char *map_file(int flags)
{
    int fd = open(test_path("file"), O_RDWR | O_CREAT, 0600);
    char *memory;

    CHECK(write(fd, map_filled(ROOM, 9), ROOM) == ROOM);
    memory = mmap(NULL, ROOM, PROT_READ | PROT_WRITE, flags, fd, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

Test(kinds, a_private_file_mapping_never_changes_its_file)
{
    char *memory = map_file(MAP_PRIVATE);
    char *copy = map_memory(ROOM);

    check_pageable(memory, ROOM);
    CHECK(read(open(test_path("file"), O_RDONLY), copy, ROOM) == ROOM);
    CHECK_BYTES(copy, ROOM, 9);
}

static void check_refused(const void *page, const char *reason)
{
    dmem_group group;

    CHECK_RESULT(try_group(0, &group, (void *)page, PAGE), DMEM_ERR_BAD_ADDRESS);
    CHECK_CONTAINS(dmem_last_error(), reason);
    CHECK_EQ(process_stats().managed_bytes, 0);
}

static void *refuse_stack(void *page)
{
    check_refused(page, "stack");
    return NULL;
}

Test(kinds, dropped_pages_of_a_file_have_its_bytes_when_they_leave_at_once)
{
    for (int i = 0; i < 10; i++) {
        char *memory = map_file(MAP_PRIVATE);
        dmem_group group = group_of(memory, ROOM);

        fill_part(memory, PAGE, PAGE, 2);
        CHECK(madvise(memory + PAGE, PAGE, MADV_DONTNEED) == 0);
        CHECK_OK(dmem_destroy_group(group));
        CHECK_BYTES(memory, ROOM, 9);
    }
}

Test(kinds, the_main_stack_is_refused_from_any_thread)
{
    char *page = page_of(__builtin_frame_address(0));

    check_refused(page, "stack");
    finish_thread(start_thread(refuse_stack, page));
}

struct places {
    _Atomic(char *) stack, variable;
};

static void *show_places(void *argument)
{
    struct places *places = argument;

    places->variable = first_whole_page(thread_local);
    places->stack = page_of(__builtin_frame_address(0));
    while (places->stack != NULL)
        sleep_ms(1);
    return NULL;
}

static void check_thread_refused(const pthread_attr_t *attributes)
{
    struct places places = {NULL, NULL};
    pthread_t thread;

    CHECK(pthread_create(&thread, attributes, show_places, &places) == 0);
    AWAIT(places.stack != NULL);
    /* The top of a stack may share its page with thread-local storage. */
    check_refused(places.stack, "");
    check_refused(places.stack - 4 * PAGE, "stack");
    check_refused(places.variable, "thread");
    places.stack = NULL;
    finish_thread(thread);
}

Test(kinds, the_stack_of_a_thread_that_never_called_is_refused)
{
    check_thread_refused(NULL);
}

Test(kinds, a_stack_that_the_program_supplied_is_refused)
{
    pthread_attr_t attributes;

    CHECK(pthread_attr_init(&attributes) == 0);
    CHECK(pthread_attr_setstack(&attributes, map_memory(2 * MIB), 2 * MIB) == 0);
    check_thread_refused(&attributes);
}

static void *refuse_thread_local(void *page)
{
    check_refused(page, "thread");
    return NULL;
}

Test(kinds, thread_local_storage_is_refused)
{
    check_refused(first_whole_page(thread_local), "thread");
    finish_thread(start_thread(refuse_thread_local, first_whole_page(thread_local)));
}

Test(kinds, the_got_is_refused)
{
    for (const ElfW(Dyn) *entry = _DYNAMIC; entry->d_tag != DT_NULL; entry++)
        if (entry->d_tag == DT_PLTGOT)
            check_refused(page_of((void *)entry->d_un.d_ptr), "GOT");
    check_refused(page_of(_DYNAMIC), "GOT");
}

Test(kinds, shared_mappings_are_refused)
{
    check_refused(map_shared(ROOM), "shared");
    check_refused(map_file(MAP_SHARED), "shared");
}

Test(kinds, the_libraries_that_the_runtime_runs_on_are_refused)
{
    check_refused(page_of((void *)(uintptr_t)gnu_get_libc_version), "runtime");
    check_refused(page_of(gnu_get_libc_version()), "runtime");
    check_refused(page_of(stdout), "runtime");
    check_refused((void *)getauxval(AT_BASE), "runtime");
    check_refused((void *)getauxval(AT_SYSINFO_EHDR), "");
}

Test(kinds, the_runtime_is_refused)
{
    dmem_capabilities capabilities;

    CHECK_OK(dmem_get_capabilities(&capabilities, sizeof capabilities));
    check_refused(page_of((void *)(uintptr_t)dmem_create_group), "runtime");
    check_refused(page_of(dmem_strerror(DMEM_OK)), "runtime");
    check_refused(page_of(capabilities.store_dir), "runtime");
}

static void *run_and_read(void *stop)
{
    while (!*(atomic_bool *)stop)
        CHECK(triple_and_add(2, initialized + ROOM / 2) == 9 && peek(constant + ROOM / 2) == 6);
    return NULL;
}

Test(threads_kinds, code_and_data_join_while_another_thread_uses_them)
{
    dmem_block blocks[] = {DMEM_CODE_BLOCK(kinds), {initialized, ROOM}, {(char *)constant, ROOM}};
    atomic_bool stop = false;
    pthread_t thread = start_thread(run_and_read, &stop);

    for (int i = 0; i < 20; i++) {
        dmem_group group;
        sleep_ms(1);
        CHECK_OK(dmem_create_group(0, &group, COUNT(blocks), blocks));
        CHECK_OK(dmem_evict_group(group));
        CHECK_OK(dmem_destroy_group(group));
    }
    stop = true;
    finish_thread(thread);
}
