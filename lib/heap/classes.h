/* Size classes: steps of 16 bytes up to 256, then eight to each doubling, up to 1 MiB. */
#ifndef DM_HEAP_CLASSES_H
#define DM_HEAP_CLASSES_H

#include "base/common.h"

#define DM_CLASSES 112
#define DM_CLASS_MIN ((size_t)16)
#define DM_CLASS_MAX DM_MIB

/* The first classes, which most allocations are of. */
#define DM_SMALL_CLASSES 32
#define DM_SMALL_MAX DM_KIB

/* Rounds down. `value` is not 0. */
static inline unsigned dm_log2(size_t value)
{
    return 63U ^ (unsigned)__builtin_clzll(value);
}

/* `size` is from 1 to DM_CLASS_MAX. The class of a multiple of a power of two is one as well. */
static inline unsigned dm_class_of(size_t size)
{
    unsigned step = dm_log2((size - 1) | 128) - 3;

    return 8 * (step - 4) + (unsigned)((size - 1) >> step);
}

/* The same up to DM_SMALL_MAX, where counting bits would be much of what an allocation costs. */
static inline unsigned dm_small_class_of(size_t size)
{
    static const uint8_t classes[DM_SMALL_MAX / DM_CLASS_MIN] = {
        0,  1,  2,  3,  4,  5,  6,  7,  8,  9,  10, 11, 12, 13, 14, 15, 16, 16, 17, 17, 18, 18,
        19, 19, 20, 20, 21, 21, 22, 22, 23, 23, 24, 24, 24, 24, 25, 25, 25, 25, 26, 26, 26, 26,
        27, 27, 27, 27, 28, 28, 28, 28, 29, 29, 29, 29, 30, 30, 30, 30, 31, 31, 31, 31};

    return classes[(size - 1) / DM_CLASS_MIN];
}

static inline size_t dm_class_size(unsigned size_class)
{
    if (size_class < 8)
        return DM_CLASS_MIN * (size_class + 1);
    return (size_t)(9 + size_class % 8) << (3 + size_class / 8);
}

#endif
