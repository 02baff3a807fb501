/* The group allocator: objects of any size, on pages that are all the group's and go with it. */
#ifndef DIRECTMEMORY_ALLOC_H
#define DIRECTMEMORY_ALLOC_H

#include <directmemory/group.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

/*
 * A call that fails returns null, changes nothing, and explains itself in dmem_last_error. It sets
 * errno to EINVAL for a bad group, pointer or alignment, and otherwise to ENOMEM. An object may be
 * up to 1 TiB. Any thread may free or resize it. Destroying or discarding the group frees them all.
 *
 * Allocating and freeing may use the group's pages, and so load the group. Unless the process has
 * DMEM_CAP_KERNEL_FAULTS, hold an object while a system call uses it.
 *
 * These calls use no malloc, so a program may route malloc to them, on its own threads. The calls
 * to malloc that the runtime makes inside fork are refused: fall back on the system's allocator.
 */

/* Returns `size` uninitialized bytes, aligned to 16. A size of 0 gives an object too. */
void *dmem_group_alloc(dmem_group group, size_t size)
    __attribute__((__malloc__, __warn_unused_result__));

/* The same at a multiple of `alignment`, which is a power of two up to 1 GiB. */
void *dmem_group_aligned_alloc(dmem_group group, size_t alignment, size_t size)
    __attribute__((__malloc__, __warn_unused_result__));

/*
 * Resizes an object and returns its address, which may be new. An object of another group moves to
 * `group`, and a null `ptr` allocates. A size of 0 does not free, so null always means that the
 * call failed and `ptr` is still valid.
 */
void *dmem_group_realloc(dmem_group group, void *ptr, size_t size)
    __attribute__((__warn_unused_result__));

/*
 * Returns how many bytes of an object may be used: at least as many as were asked for. Returns 0
 * for null and for memory from elsewhere. It never loads the group.
 */
size_t dmem_group_usable_size(const void *ptr);

/*
 * Frees an object, and leaves errno alone. Null is ignored. So is memory from elsewhere, an address
 * inside an object, and an object that is seen to be free; dmem_last_error then says so.
 */
void dmem_group_free(void *ptr);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
