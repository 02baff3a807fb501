#include <directmemory/alloc.h>

#include "api/entry.h"
#include "heap/alloc.h"

#include <errno.h>
#include <string.h>

#define OUT_OF_LINE __attribute__((noinline))

static void *failure(dmem_result result)
{
    bool callers_fault = result == DMEM_ERR_BAD_GROUP || result == DMEM_ERR_BAD_ADDRESS ||
                         result == DMEM_ERR_INVALID;

    errno = callers_fault ? EINVAL : ENOMEM;
    return NULL;
}

static dmem_result refuse_pointer(const void *ptr)
{
    int saved = errno;
    dmem_result result = dm_api_refuse(
        DMEM_ERR_BAD_ADDRESS,
        "%p is not an object of a group: it is from elsewhere, inside an object, or already freed",
        ptr);

    errno = saved;
    return result;
}

static dmem_result refuse_size(size_t size)
{
    return dm_api_refuse(DMEM_ERR_OUT_OF_MEMORY,
                         "cannot allocate %zu bytes: an object may be up to 1 TiB", size);
}

static dmem_result allocate_first(dmem_group group, size_t size, size_t alignment, void **object)
{
    return DM_API_CALL(dm_heap_alloc_first(group, size, alignment, object, &error));
}

static OUT_OF_LINE void *allocate(dmem_group group, size_t size, size_t alignment)
{
    struct dm_error error;
    void *object = NULL;

    /* 0 is what the allocator's unused records have for a group. */
    if (group == 0)
        return failure(dm_api_refuse(DMEM_ERR_BAD_GROUP, "group 0 does not exist"));
    if (size > DM_OBJECT_MAX)
        return failure(refuse_size(size));
    size = dm_round_up(dm_max(size, 1), dm_min(alignment, DM_CLASS_MAX));
    dmem_result result = dm_heap_alloc(group, size, alignment, &object, &error);
    if (result == DMEM_ERR_NOT_FOUND)
        result = allocate_first(group, size, alignment, &object);
    else if (result != DMEM_OK)
        result = dm_api_report(result, &error);
    return result == DMEM_OK ? object : failure(result);
}

void *dmem_group_alloc(dmem_group group, size_t size)
{
    void *object = dm_heap_try_alloc(group, size);

    return DM_LIKELY(object != NULL) ? object : allocate(group, size, DM_CLASS_MIN);
}

void *dmem_group_aligned_alloc(dmem_group group, size_t alignment, size_t size)
{
    if (alignment == 0 || (alignment & (alignment - 1)) != 0 || alignment > DM_ALIGNMENT_MAX)
        return failure(dm_api_refuse(
            DMEM_ERR_INVALID, "the alignment %zu is not a power of two up to 1 GiB", alignment));
    return allocate(group, size, alignment);
}

void *dmem_group_realloc(dmem_group group, void *ptr, size_t size)
{
    if (ptr == NULL)
        return dmem_group_alloc(group, size);
    size_t usable = dm_heap_usable_size(ptr);
    if (usable == 0)
        return failure(refuse_pointer(ptr));
    if (size > DM_OBJECT_MAX)
        return failure(refuse_size(size));
    if (dm_heap_resize(group, ptr, usable, dm_max(size, 1)))
        return ptr;

    void *moved = dmem_group_alloc(group, size);
    if (moved != NULL) {
        memcpy(moved, ptr, dm_min(size, usable));
        dmem_group_free(ptr);
    }
    return moved;
}

size_t dmem_group_usable_size(const void *ptr)
{
    return dm_heap_usable_size(ptr);
}

static OUT_OF_LINE void release(void *ptr)
{
    if (ptr != NULL && !dm_heap_free(ptr))
        (void)refuse_pointer(ptr);
}

void dmem_group_free(void *ptr)
{
    if (DM_UNLIKELY(!dm_heap_try_free(ptr)))
        release(ptr);
}
