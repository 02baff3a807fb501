#define DM_XXH3 dm_xxh3_plain
#include "store/xxh3.h"

#include "os/sys.h"

#include <string.h>
#include <sys/auxv.h>
#include <sys/random.h>

static unsigned char secrets[2][DM_SECRET_SIZE];
static dm_xxh3_fn *xxh3 = dm_xxh3_plain;

void dm_checksum_init(void)
{
    /* The kernel gives each program 16 random bytes, so there is a seed without getrandom too. */
    struct {
        unsigned char at_exec[16], fresh[32];
    } seed = {0};

    memcpy(seed.at_exec, (const void *)getauxval(AT_RANDOM), sizeof seed.at_exec);
    (void)dm_sys(getrandom, seed.fresh, sizeof seed.fresh, GRND_NONBLOCK);
    (void)XXH3_generateSecret(secrets, sizeof secrets, &seed, sizeof seed);
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2"))
        xxh3 = dm_xxh3_avx2;
#endif
}

uint64_t dm_checksum(const void *data, size_t size)
{
    return xxh3(data, size, secrets[0]);
}

struct dm_checksum dm_fingerprint(const void *data, size_t size)
{
    return (struct dm_checksum){xxh3(data, size, secrets[0]), xxh3(data, size, secrets[1])};
}

bool dm_all_zero(const void *data, size_t size)
{
    const unsigned char *bytes = data;

    return bytes[0] == 0 && memcmp(bytes, bytes + 1, size - 1) == 0;
}
