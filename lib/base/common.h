/* Small things that every layer uses. */
#ifndef DM_BASE_COMMON_H
#define DM_BASE_COMMON_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define DM_KIB ((size_t)1 << 10)
#define DM_MIB ((size_t)1 << 20)
#define DM_GIB ((size_t)1 << 30)

/* No extent that has bytes crosses an aligned window. It is a huge page where pages are 4 KiB. */
#define DM_WINDOW (2 * DM_MIB)
#define DM_WINDOW_PAGES (DM_WINDOW / 4096) /* at most */

/* Times are nanoseconds. */
#define DM_MICROSECOND UINT64_C(1000)
#define DM_MILLISECOND UINT64_C(1000000)
#define DM_SECOND UINT64_C(1000000000)
#define DM_NEVER UINT64_MAX

#define DM_COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define DM_OWNER(pointer, type, field) ((type *)(void *)((char *)(pointer)-offsetof(type, field)))

#if defined(__has_feature)
#if __has_feature(address_sanitizer) || __has_feature(thread_sanitizer)
#define DM_SANITIZED 1
#endif
#endif
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define DM_SANITIZED 1
#endif
#ifndef DM_SANITIZED
#define DM_SANITIZED 0
#endif

/* The tests' build: assertions, the invariant checker and the system-call hook. */
#ifndef DM_CHECKED
#define DM_CHECKED 0
#endif

/* A run of addresses or offsets: [start, end). */
struct dm_range {
    uintptr_t start, end;
};

static inline size_t dm_min(size_t a, size_t b)
{
    return a < b ? a : b;
}

static inline size_t dm_max(size_t a, size_t b)
{
    return a > b ? a : b;
}

/* a - b, or 0 if that would be negative. */
static inline size_t dm_less(size_t a, size_t b)
{
    return a > b ? a - b : 0;
}

/* `unit` is a power of two. */
static inline uintptr_t dm_round_down(uintptr_t value, size_t unit)
{
    return value & ~(uintptr_t)(unit - 1);
}

static inline uintptr_t dm_round_up(uintptr_t value, size_t unit)
{
    return dm_round_down(value + unit - 1, unit);
}

static inline bool dm_overlap(struct dm_range a, struct dm_range b)
{
    return a.start < b.end && b.start < a.end;
}

/* A range of the same size that begins at `start`. */
static inline struct dm_range dm_shifted(struct dm_range range, uintptr_t start)
{
    return (struct dm_range){start, start + (range.end - range.start)};
}

#endif
