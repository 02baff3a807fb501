/* The codecs and the cipher by themselves, and the libraries that they come from. */
#include "support/files.h"

#include "os/sys.h"
#include "store/cipher.h"
#include "store/codec.h"

#include <criterion/criterion.h>

#include <dlfcn.h>
#include <stdio.h>
#include <sys/resource.h>

static const enum dm_compression codecs[] = {DM_COMPRESSION_LZ4, DM_COMPRESSION_ZSTD};

static void open_codec(enum dm_compression compression)
{
    struct dm_error error;

    if (dm_codec_open(compression, &error) != DMEM_OK)
        FAIL("%s", error.text);
}

static const struct dm_key *own_key(void)
{
    const struct dm_key *key;

    CHECK(dm_cipher_key(&key) == 0);
    return key;
}

static const struct dm_key *open_cipher(void)
{
    struct dm_error error;

    if (dm_cipher_open(&error) != DMEM_OK)
        FAIL("%s", error.text);
    return own_key();
}

static void *pack_pages(void *seed)
{
    char *page = map_memory(PAGE);
    char *packed = map_memory(PAGE);
    char *unpacked = map_memory(PAGE);

    for (size_t round = 0; round < 50; round++) {
        fill(page, PAGE / 4, (uintptr_t)seed * 100 + round + 1);
        size_t size = dm_codec_pack(packed, PAGE, page);
        CHECK(size != 0 && size < PAGE / 3);
        CHECK(dm_codec_unpack(unpacked, packed, size));
        CHECK(memcmp(page, unpacked, PAGE) == 0);
    }
    return NULL;
}

Test(codecs, pages_come_back_on_more_threads_than_there_are_workspaces)
{
    pthread_t threads[20];

    for (size_t c = 0; c < COUNT(codecs); c++) {
        open_codec(codecs[c]);
        for (size_t i = 0; i < COUNT(threads); i++)
            threads[i] = start_thread(pack_pages, (void *)i);
        for (size_t i = 0; i < COUNT(threads); i++)
            finish_thread(threads[i]);
    }
}

Test(codecs, nothing_but_a_whole_page_is_packed_or_unpacked)
{
    char *page = map_memory(PAGE);
    char *packed = map_memory(PAGE);

    for (size_t c = 0; c < COUNT(codecs); c++) {
        open_codec(codecs[c]);
        fill(page, PAGE, 1);
        CHECK_EQ(dm_codec_pack(packed + PAGE / 8, PAGE - PAGE / 8, page), 0);
        CHECK(!dm_codec_unpack(packed, page, PAGE));

        memset(page + 100, 0, PAGE - 100);
        size_t size = dm_codec_pack(packed, PAGE, page);
        for (size_t cut = 0; cut < size; cut++)
            CHECK(!dm_codec_unpack(page, packed, cut));
        CHECK(dm_codec_unpack(page, packed, size));
        CHECK_BYTES(page, 100, 1);
    }
}

static void check_seals(const struct dm_key *key, const struct dm_key *other)
{
    enum { SIZE = 1001 };
    char *plain = map_filled(PAGE, 1);
    char *sealed = map_filled(PAGE, 1);
    uint8_t tag[DM_TAG_SIZE];

    dm_cipher_seal(key, 7, sealed, sealed, SIZE, tag);
    CHECK_LE(SIZE - 40, wrong_bytes(sealed, 0, SIZE, 1));
    CHECK_PART(sealed, SIZE, PAGE - SIZE, 1);
    CHECK(!dm_cipher_unseal(key, 8, plain, sealed, SIZE, tag));
    CHECK(!dm_cipher_unseal(key, 7 + (UINT64_C(1) << 40), plain, sealed, SIZE, tag));
    CHECK(!dm_cipher_unseal(key, 7, plain, sealed, SIZE - 1, tag));
    CHECK(!dm_cipher_unseal(other, 7, plain, sealed, SIZE, tag));
    sealed[SIZE - 1] ^= 1;
    CHECK(!dm_cipher_unseal(key, 7, plain, sealed, SIZE, tag));
    sealed[SIZE - 1] ^= 1;
    tag[DM_TAG_SIZE - 1] ^= 1;
    CHECK(!dm_cipher_unseal(key, 7, plain, sealed, SIZE, tag));
    tag[DM_TAG_SIZE - 1] ^= 1;
    CHECK(dm_cipher_unseal(key, 7, sealed, sealed, SIZE, tag));
    CHECK_BYTES(sealed, PAGE, 1);
}

Test(codecs, each_cipher_opens_only_what_it_sealed)
{
    const struct dm_key *first = open_cipher();

    dm_cipher_after_fork();
    const struct dm_key *second = own_key();
    dm_cipher_avoid_aes();
    const struct dm_key *third = own_key();
    dm_cipher_after_fork();
    check_seals(first, second);
    check_seals(third, own_key());
}

/* Whether the mapping at `address` has a flag such as " lo " in /proc/self/smaps. */
static bool has_vm_flag(const void *address, const char *flag)
{
    return strstr(mapping_field(address, "VmFlags:"), flag) != NULL;
}

static void check_inherited_key(void *key)
{
    dm_cipher_after_fork();
    CHECK(has_vm_flag(key, " lo ") && has_vm_flag(key, " dd "));
    CHECK(has_vm_flag(own_key(), " lo ") && has_vm_flag(own_key(), " dd "));
    check_seals(own_key(), key);
}

Test(codecs, keys_are_locked_and_left_out_of_dumps_in_children_too)
{
    CHECK(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){64 * KIB, 64 * KIB}) == 0);
    const struct dm_key *key = open_cipher();

    CHECK(has_vm_flag(key, " lo ") && has_vm_flag(key, " dd "));
    CHECK_CHILD(start_child(check_inherited_key, (void *)key));
    CHECK(own_key() == key);
    for (int generation = 2; generation <= 14; generation++) {
        dm_cipher_after_fork();
        check_seals(own_key(), key);
    }
    dm_cipher_close();
    CHECK_EQ(proc_value("/proc/self/status", "VmLck:"), 0);
}

Test(codecs, without_randomness_or_a_lock_there_is_no_key)
{
    static const struct {
        long number;
        const char *name;
    } calls[] = {{SYS_getrandom, "getrandom"}, {SYS_mlock, "ulimit -l"}};

    CHECK(setenv("DMEM_ENCRYPTION", "on", 1) == 0);
    for (size_t i = 0; i < COUNT(calls); i++) {
        fail_calls(calls[i].number, EPERM);
        CHECK_RESULT(dmem_init(NULL, 0), DMEM_ERR_UNSUPPORTED);
        CHECK_CONTAINS(dmem_last_error(), "DMEM_ENCRYPTION");
        CHECK_CONTAINS(dmem_last_error(), calls[i].name);
    }
    fail_calls(0, 0);
    CHECK_OK(dmem_init(NULL, 0));
}

static void *loaded(const char *name)
{
    return dlopen(name, RTLD_NOW | RTLD_NOLOAD);
}

Test(codecs, a_library_is_loaded_only_for_its_setting_and_cannot_be_grouped)
{
    static const struct {
        const char *variable, *value, *library, *function;
    } cases[] = {{"DMEM_COMPRESSION", "lz4", "liblz4.so.1", "LZ4_decompress_safe"},
                 {"DMEM_COMPRESSION", "zstd", "libzstd.so.1", "ZSTD_decompress"},
                 {"DMEM_ENCRYPTION", "on", "libnettle.so.8", "nettle_gcm_encrypt"}};
    dmem_group group;

    pin_defaults();
    struct sample sample = evicted_sample(SMALL, 1);
    CHECK_SAMPLE(sample);
    for (size_t i = 0; i < COUNT(cases); i++) {
        CHECK_OK(dmem_shutdown());
        CHECK(loaded(cases[i].library) == NULL);
        pin_setting(cases[i].variable, cases[i].value);
        CHECK_OK(dmem_init(NULL, 0));
        CHECK(loaded(cases[i].library) != NULL);

        uintptr_t code = (uintptr_t)dlsym(loaded(cases[i].library), cases[i].function);
        CHECK_RESULT(try_group(0, &group, (void *)dm_round_down(code, PAGE), PAGE),
                     DMEM_ERR_BAD_ADDRESS);
        CHECK_CONTAINS(dmem_last_error(), "a library that the runtime runs on");
    }
}
