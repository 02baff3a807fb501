/*
 * The runtime's own mappings. They are listed, so that none can join a group, and they lie far
 * from the program's, so that none lands in a hole that the program means to map again.
 */
#ifndef DM_OS_MEMORY_H
#define DM_OS_MEMORY_H

#include "base/common.h"

#include <sys/mman.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, size) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(address, size) ((void)0)
#endif

/* Newer than some C libraries' headers. */
enum {
    DM_MADV_POPULATE_READ = 22,
    DM_MADV_POPULATE_WRITE = 23,
    DM_MADV_DONTNEED_LOCKED = 24,
    DM_MADV_COLLAPSE = 25,
    DM_MADV_GUARD_INSTALL = 102
};

/*
 * Maps zeroed, private, writable memory that takes no RAM until it is touched, and then only in
 * small pages. `alignment` is a power of two, or 0 for a page. Returns null on failure. Lock-free.
 */
void *dm_memory_map(size_t size, size_t alignment);

/* The same, but shared with forked children. */
void *dm_memory_share(size_t size);

void dm_memory_unmap(void *address, size_t size);

/* Replaces part of such a mapping, whatever has become of it, by fresh memory. */
long dm_memory_renew(uintptr_t address, size_t size);

/* Gives the pages' RAM back; they read as zeros. Works on locked memory too. */
long dm_memory_drop(uintptr_t address, size_t size);

/* Makes one huge page of a window of ours that is all in use. Returns whether it did. */
bool dm_memory_gather(uintptr_t window);

/* Makes small pages again of the one that `page` is in, so that dropping some of them frees RAM. */
void dm_memory_scatter(uintptr_t page);

bool dm_memory_is_ours(struct dm_range range);

/* Whether every page of the range, which need not be ours, is mapped. */
bool dm_memory_is_mapped(struct dm_range pages);

/* Whether any page of the range is under mlock. */
bool dm_memory_is_locked(struct dm_range pages);

#endif
