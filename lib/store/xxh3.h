/* XXH3, compiled for each instruction set by a file that names it in DM_XXH3. */
#ifndef DM_STORE_XXH3_H
#define DM_STORE_XXH3_H

#include "store/checksum.h"

#define DM_SECRET_SIZE 192

typedef uint64_t dm_xxh3_fn(const void *data, size_t size, const void *secret);
dm_xxh3_fn dm_xxh3_plain, dm_xxh3_avx2;

#ifdef DM_XXH3
#define XXH_INLINE_ALL
/* Pages are hashed one after the other, and the processor's own prefetch stops at each one's end.
 */
#define XXH_PREFETCH_DIST 4096
#include <xxhash.h>

uint64_t DM_XXH3(const void *data, size_t size, const void *secret)
{
    return XXH3_64bits_withSecret(data, size, secret, DM_SECRET_SIZE);
}
#endif

#endif
