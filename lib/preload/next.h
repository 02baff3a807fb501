/* The functions that the wrappers stand in front of: the C library's, or an allocator's. */
#ifndef DM_PRELOAD_NEXT_H
#define DM_PRELOAD_NEXT_H

#include <malloc.h>
#include <printf.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <threads.h>
#include <unistd.h>

/* pthread_atfork is linked into each object, and calls this. */
int __register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void),
                      void *object);

// clang-format off
#define DM_NEXT_EACH(F)                                                                          \
    F(syscall) F(ioctl)                                                                          \
    F(malloc) F(calloc) F(realloc) F(free)                                                       \
    F(posix_memalign) F(aligned_alloc) F(memalign) F(valloc)                                     \
    F(register_printf_specifier) F(register_printf_modifier) F(register_printf_type)             \
    F(mmap) F(munmap) F(mremap) F(mprotect) F(madvise) F(sbrk) F(brk) F(mlockall) F(munlockall)  \
    F(pthread_create) F(pthread_mutex_init) F(pthread_setspecific) F(sigaltstack) F(thrd_create) \
    F(__register_atfork) F(clone) F(unshare) F(setns)
// clang-format on

struct dm_next {
    _Atomic bool found;
    pid_t (*_Fork)(void); /* from glibc 2.34 */
#define DM_NEXT_FIELD(name) __typeof__(name) *name;
    DM_NEXT_EACH(DM_NEXT_FIELD)
#undef DM_NEXT_FIELD
};

extern struct dm_next dm_next_functions;

void dm_next_find(void);

/* Other libraries' constructors call wrappers before ours has run. */
static inline const struct dm_next *dm_next(void)
{
    if (__builtin_expect(!atomic_load_explicit(&dm_next_functions.found, memory_order_acquire), 0))
        dm_next_find();
    return &dm_next_functions;
}

#endif
