/* XXH3 for x86-64 processors with AVX2, where it is twice as fast. */
#if defined(__x86_64__)
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#else
#pragma GCC target("avx2")
#endif
#define XXH_VECTOR 2
#define DM_XXH3 dm_xxh3_avx2
#endif

#include "store/xxh3.h"

#if defined(__x86_64__) && defined(__clang__)
#pragma clang attribute pop
#endif
