/* XXH3, compiled for each instruction set by a file that names it in DM_XXH3. */
#ifndef DM_STORE_XXH3_H
#define DM_STORE_XXH3_H

#include "store/checksum.h"

#define DM_SECRET_SIZE 192

typedef struct dm_checksum dm_xxh3_fn(const void *data, size_t size, const void *secret);
dm_xxh3_fn dm_xxh3_plain, dm_xxh3_avx2;

#ifdef DM_XXH3
#define XXH_INLINE_ALL
#include <xxhash.h>

struct dm_checksum DM_XXH3(const void *data, size_t size, const void *secret) {
    XXH128_hash_t hash = XXH3_128bits_withSecret(data, size, secret, DM_SECRET_SIZE);

    return (struct dm_checksum){hash.low64, hash.high64};
}
#endif

#endif
