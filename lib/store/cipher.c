/*
 * Nettle's AES-256-GCM, or its ChaCha20-Poly1305 where the processor has no instructions for AES:
 * in software, AES is slow and its timing depends on the key.
 */
#include "store/cipher.h"

#include "os/library.h"
#include "os/memory.h"
#include "os/sys.h"

#include <string.h>
#include <sys/auxv.h>

#define SECRET_SIZE 32
#define NONCE_SIZE 12

/* Older systems let a process lock this much. It holds the keys of 14 generations of forks. */
#define KEYRING_SIZE (64 * DM_KIB)

static const struct dm_library library = {"DMEM_ENCRYPTION=on", "libnettle.so.8", "libnettle8",
                                          "nettle-dev", "-lnettle"};

#if DM_HAVE_NETTLE
#include <nettle/chacha-poly1305.h>
#include <nettle/gcm.h>
#include <nettle/memops.h>
#pragma weak nettle_aes256_set_encrypt_key
#pragma weak nettle_aes256_encrypt
#pragma weak nettle_gcm_set_key
#pragma weak nettle_gcm_set_iv
#pragma weak nettle_gcm_encrypt
#pragma weak nettle_gcm_decrypt
#pragma weak nettle_gcm_digest
#pragma weak nettle_chacha_poly1305_set_key
#pragma weak nettle_chacha_poly1305_set_nonce
#pragma weak nettle_chacha_poly1305_encrypt
#pragma weak nettle_chacha_poly1305_decrypt
#pragma weak nettle_chacha_poly1305_digest
#pragma weak nettle_memeql_sec

struct dm_key {
    _Alignas(16) struct gcm_key gcm;
    struct aes256_ctx aes;
    uint8_t secret[SECRET_SIZE];
    bool chacha;
};

static struct {
    __typeof__(aes256_set_encrypt_key) *aes_key;
    nettle_cipher_func *aes;
    __typeof__(gcm_set_key) *gcm_key;
    __typeof__(gcm_set_iv) *gcm_nonce;
    __typeof__(gcm_encrypt) *gcm_seal, *gcm_unseal;
    __typeof__(gcm_digest) *gcm_tag;
    __typeof__(chacha_poly1305_set_key) *chacha_key;
    __typeof__(chacha_poly1305_set_nonce) *chacha_nonce;
    __typeof__(chacha_poly1305_encrypt) *chacha_seal, *chacha_unseal;
    __typeof__(chacha_poly1305_digest) *chacha_tag;
    __typeof__(memeql_sec) *equal;
} nettle;

static dmem_result open_library(struct dm_error *error)
{
    const struct dm_import imports[] = {DM_IMPORT(nettle, aes_key, aes256_set_encrypt_key),
                                        DM_IMPORT(nettle, aes, aes256_encrypt),
                                        DM_IMPORT(nettle, gcm_key, gcm_set_key),
                                        DM_IMPORT(nettle, gcm_nonce, gcm_set_iv),
                                        DM_IMPORT(nettle, gcm_seal, gcm_encrypt),
                                        DM_IMPORT(nettle, gcm_unseal, gcm_decrypt),
                                        DM_IMPORT(nettle, gcm_tag, gcm_digest),
                                        DM_IMPORT(nettle, chacha_key, chacha_poly1305_set_key),
                                        DM_IMPORT(nettle, chacha_nonce, chacha_poly1305_set_nonce),
                                        DM_IMPORT(nettle, chacha_seal, chacha_poly1305_encrypt),
                                        DM_IMPORT(nettle, chacha_unseal, chacha_poly1305_decrypt),
                                        DM_IMPORT(nettle, chacha_tag, chacha_poly1305_digest),
                                        DM_IMPORT(nettle, equal, memeql_sec)};

    return dm_library_open(&library, imports, DM_COUNT(imports), error);
}

static void expand(struct dm_key *key)
{
    if (key->chacha)
        return;
    nettle.aes_key(&key->aes, key->secret);
    nettle.gcm_key(&key->gcm, &key->aes, nettle.aes);
}

/* Encrypts or decrypts, and computes the tag of the encrypted bytes. */
static void transform(const struct dm_key *key, bool seal, uint64_t counter, void *to,
                      const void *from, size_t size, uint8_t tag[DM_TAG_SIZE])
{
    uint8_t nonce[NONCE_SIZE] = {0};
    union {
        struct gcm_ctx gcm;
        struct chacha_poly1305_ctx chacha;
    } message;

    memcpy(nonce, &counter, sizeof counter);
    if (key->chacha) {
        nettle.chacha_key(&message.chacha, key->secret);
        nettle.chacha_nonce(&message.chacha, nonce);
        (seal ? nettle.chacha_seal : nettle.chacha_unseal)(&message.chacha, size, to, from);
        nettle.chacha_tag(&message.chacha, DM_TAG_SIZE, tag);
    } else {
        nettle.gcm_nonce(&message.gcm, &key->gcm, NONCE_SIZE, nonce);
        (seal ? nettle.gcm_seal : nettle.gcm_unseal)(&message.gcm, &key->gcm, &key->aes, nettle.aes,
                                                     size, to, from);
        nettle.gcm_tag(&message.gcm, &key->gcm, &key->aes, nettle.aes, DM_TAG_SIZE, tag);
    }
    explicit_bzero(&message, sizeof message);
}

void dm_cipher_seal(const struct dm_key *key, uint64_t nonce, void *to, const void *from,
                    size_t size, uint8_t tag[DM_TAG_SIZE])
{
    transform(key, true, nonce, to, from, size, tag);
}

bool dm_cipher_unseal(const struct dm_key *key, uint64_t nonce, void *to, const void *from,
                      size_t size, const uint8_t tag[DM_TAG_SIZE])
{
    uint8_t computed[DM_TAG_SIZE];

    transform(key, false, nonce, to, from, size, computed);
    return nettle.equal(computed, tag, DM_TAG_SIZE) != 0;
}
#else
/* dm_cipher_open fails, so no key is ever made. */
struct dm_key {
    uint8_t secret[SECRET_SIZE];
    bool chacha;
};

static dmem_result open_library(struct dm_error *error)
{
    return dm_library_open(&library, NULL, 0, error);
}

static void expand(struct dm_key *key)
{
    (void)key;
}

void dm_cipher_seal(const struct dm_key *key, uint64_t nonce, void *to, const void *from,
                    size_t size, uint8_t tag[DM_TAG_SIZE])
{
    (void)key, (void)nonce, (void)from;
    memset(to, 0, size);
    memset(tag, 0, DM_TAG_SIZE);
}

bool dm_cipher_unseal(const struct dm_key *key, uint64_t nonce, void *to, const void *from,
                      size_t size, const uint8_t tag[DM_TAG_SIZE])
{
    (void)key, (void)nonce, (void)to, (void)from, (void)size, (void)tag;
    return false;
}
#endif

/* A mapping that core dumps leave out. The part that is in use is locked. */
struct keyring {
    struct keyring *older;
    size_t count;
    struct dm_key keys[];
};

#define KEYS_MAX ((KEYRING_SIZE - sizeof(struct keyring)) / sizeof(struct dm_key))

static struct {
    struct keyring *newest;
    const struct dm_key *own; /* null in a child that has not written yet */
    bool chacha;
} keys;

static bool has_aes_instructions(void)
{
#if defined(__x86_64__)
    return __builtin_cpu_supports("aes") && __builtin_cpu_supports("pclmul");
#elif defined(__aarch64__)
    return (~getauxval(AT_HWCAP) & (HWCAP_AES | HWCAP_PMULL)) == 0;
#else
    return false;
#endif
}

/* By a bare system call: sanitizers make mlock do nothing. */
static long lock(const struct keyring *ring, size_t count)
{
    return dm_sys(mlock, ring, sizeof *ring + count * sizeof(struct dm_key));
}

static long add_keyring(void)
{
    struct keyring *ring = dm_memory_map(KEYRING_SIZE, 0);
    long result = ring == NULL ? -ENOMEM : dm_sys(madvise, ring, KEYRING_SIZE, MADV_DONTDUMP);

    if (result < 0) {
        dm_memory_unmap(ring, KEYRING_SIZE);
        return result;
    }
    ring->older = keys.newest;
    keys.newest = ring;
    return 0;
}

static long draw_secret(uint8_t secret[SECRET_SIZE])
{
    long got;

    do
        got = dm_sys(getrandom, secret, SECRET_SIZE, 0);
    while (got == -EINTR);
    return got == SECRET_SIZE ? 0 : got < 0 ? got : -EIO;
}

/* On failure, `*call` names what failed. */
static long make_key(const char **call)
{
    long result = keys.newest == NULL || keys.newest->count == KEYS_MAX ? add_keyring() : 0;

    *call = "mmap";
    if (result < 0)
        return result;

    struct keyring *ring = keys.newest;
    struct dm_key *key = &ring->keys[ring->count];
    *call = "mlock, which ulimit -l limits,";
    if ((result = lock(ring, ring->count + 1)) < 0)
        return result;
    *call = "getrandom";
    if ((result = draw_secret(key->secret)) < 0)
        return result;
    key->chacha = keys.chacha;
    expand(key);
    ring->count++;
    keys.own = key;
    return 0;
}

dmem_result dm_cipher_open(struct dm_error *error)
{
    dmem_result result = open_library(error);
    const char *call;

    dm_cipher_close();
    if (result != DMEM_OK)
        return result;
    keys.chacha = !has_aes_instructions();

    /* Here, a failure has someone to be told to, and getrandom may wait for a machine to boot. */
    long made = make_key(&call);
    if (made < 0) {
        dm_cipher_close();
        return dm_fail(error, DMEM_ERR_UNSUPPORTED, "%s cannot make a key: %s failed (%s)",
                       library.setting, call, dm_errno_text(made));
    }

    /* If the program has loaded Nettle lazily, this binds its calls. No store counts this far. */
    uint8_t trial[100] = {0};
    uint8_t tag[DM_TAG_SIZE];
    dm_cipher_seal(keys.own, UINT64_MAX, trial, trial, sizeof trial, tag);
    if (dm_cipher_unseal(keys.own, UINT64_MAX, trial, trial, sizeof trial, tag))
        return DMEM_OK;
    dm_cipher_close();
    return dm_fail(error, DMEM_ERR_UNSUPPORTED, "%s needs %s, which fails a trial", library.setting,
                   library.soname);
}

void dm_cipher_close(void)
{
    while (keys.newest != NULL) {
        struct keyring *ring = keys.newest;
        keys.newest = ring->older;
        explicit_bzero(ring->keys, ring->count * sizeof(struct dm_key));
        dm_memory_unmap(ring, KEYRING_SIZE);
    }
    keys.own = NULL;
}

long dm_cipher_key(const struct dm_key **key)
{
    const char *call;
    long result = keys.own == NULL ? make_key(&call) : 0;

    *key = keys.own;
    return result;
}

/* Locks are not inherited. Where they cannot be had again, the keys are still needed to read. */
void dm_cipher_after_fork(void)
{
    for (const struct keyring *ring = keys.newest; ring != NULL; ring = ring->older)
        (void)lock(ring, ring->count);
    keys.own = NULL;
}

void dm_cipher_avoid_aes(void)
{
    keys.chacha = true;
    keys.own = NULL;
}
