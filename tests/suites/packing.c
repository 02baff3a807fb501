/* A store that compresses, encrypts and lives in RAM. */
#include "support/disk.h"
#include "support/files.h"

#include "os/sys.h"
#include "store/codec.h"

#include <criterion/criterion.h>

#include <sys/stat.h>

#define SECRET "the combination is 31-41-59-26!"

TestSuite(packing, .init = pin_defaults);

static const char *const codecs[] = {"lz4", "zstd"};

/* Half noise and half SECRET, so that it packs to a little over half. */
static void write_page(char *page, uint64_t seed)
{
    uint64_t state = seed;

    for (char *line = page; line < page + PAGE; line += 8 * sizeof SECRET) {
        for (size_t i = 0; i < 4 * sizeof SECRET; i += sizeof(uint64_t))
            memcpy(line + i, &(uint64_t){random_next(&state)}, sizeof(uint64_t));
        for (size_t i = 4; i < 8; i++)
            memcpy(line + i * sizeof SECRET, SECRET, sizeof SECRET);
    }
}

static void write_text(struct sample *text, uint64_t seed)
{
    text->seed = seed;
    for (size_t at = 0; at < text->size; at += PAGE)
        write_page(text->memory + at, seed << 32 | at);
}

static bool page_is_right(const struct sample *text, size_t at)
{
    char expected[PAGE];

    write_page(expected, text->seed << 32 | at);
    return memcmp(text->memory + at, expected, PAGE) == 0;
}

static void check_text(void *text)
{
    for (size_t at = 0; at < ((const struct sample *)text)->size; at += PAGE)
        CHECK(page_is_right(text, at));
}

static struct sample resident_text(size_t size, uint64_t seed)
{
    struct sample text = {.memory = map_memory(size), .size = size};

    write_text(&text, seed);
    text.group = group_of(text.memory, size);
    return text;
}

static struct sample evicted_text(size_t size, uint64_t seed)
{
    struct sample text = resident_text(size, seed);

    EVICT(text);
    return text;
}

/* What the codec makes of the pages, one by one. */
static size_t packed_size(const struct sample *sample)
{
    char packed[PAGE];
    size_t sum = 0;

    for (size_t at = 0; at < sample->size; at += PAGE) {
        char page[PAGE];
        size_t size = dm_codec_pack(packed, PAGE, memcpy(page, sample->memory + at, PAGE));
        sum += size != 0 ? size : PAGE;
    }
    return sum;
}

static size_t disk_use(void)
{
    int store = open_store();
    struct stat status;

    CHECK(fstat(store, &status) == 0 && close(store) == 0);
    return (size_t)status.st_blocks * 512;
}

static size_t plus_15_percent(size_t bytes)
{
    return bytes + bytes * 15 / 100;
}

/* ---- Compression ---- */

Test(packing, each_codec_takes_little_more_than_it_makes)
{
    for (size_t i = 0; i < COUNT(codecs); i++) {
        set_context("%s", codecs[i]);
        pin_setting("DMEM_COMPRESSION", codecs[i]);
        struct sample text = resident_text(4 * MIB + SMALL, 1);
        size_t packed = packed_size(&text);

        CHECK_LE(packed, text.size * 6 / 10);
        EVICT(text);
        CHECK_LE(packed, process_stats().stored_bytes);
        CHECK_LE(process_stats().stored_bytes, plus_15_percent(packed));
        CHECK_LE(process_stats().bytes_written, plus_15_percent(packed));
        CHECK_LE(disk_use(), plus_15_percent(packed));
        CHECK_CHILD(start_child(check_text, &text));
        check_text(&text);
        CHECK_LE(process_stats().bytes_read, plus_15_percent(packed));
        CHECK_OK(dmem_shutdown());
    }
}

Test(packing, what_does_not_pack_takes_no_more_room)
{
    for (size_t i = 0; i < COUNT(codecs); i++) {
        pin_setting("DMEM_COMPRESSION", codecs[i]);
        struct sample noise = evicted_sample(LARGE, 1);

        CHECK_EQ(process_stats().stored_bytes, noise.size);
        CHECK_SAMPLE(noise);
        write_text(&noise, 2);
        EVICT(noise);
        CHECK_LE(process_stats().stored_bytes, noise.size * 7 / 10);
        check_text(&noise);
        CHECK_OK(dmem_shutdown());
    }
}

Test(packing, pages_that_pack_are_found_among_those_that_do_not)
{
    /* Of every so many pages, the last few pack. */
    static const size_t mixes[][2] = {{2, 1}, {4, 1}, {16, 1}, {64, 8}, {512, 32}};
    char *expected = map_memory(4 * MIB);

    pin_setting("DMEM_COMPRESSION", "lz4");
    for (size_t i = 0; i < COUNT(mixes); i++) {
        size_t period = mixes[i][0], few = mixes[i][1];
        struct sample mix = resident_sample(4 * MIB, 1);

        set_context("%zu of %zu", few, period);
        for (size_t page = 0; page < mix.size / PAGE; page++) {
            if (page % period >= period - few)
                memset(mix.memory + page * PAGE, 'a', PAGE);
        }
        memcpy(expected, mix.memory, mix.size);
        EVICT(mix);
        CHECK_LE(process_stats().stored_bytes, mix.size - mix.size * few / period * 3 / 4);
        CHECK(memcmp(mix.memory, expected, mix.size) == 0);
        CHECK_OK(dmem_shutdown());
    }
}

/* Rewrites some pages, each with noise of another length, and evicts the group. */
static void churn(const struct sample *text, char *model, uint64_t *state)
{
    for (size_t changes = 1 + random_below(state, text->size / PAGE / 4); changes > 0; changes--) {
        size_t at = random_below(state, text->size / PAGE) * PAGE;
        write_page(model + at, random_next(state));
        fill(model + at, random_below(state, PAGE / 2), random_next(state) | 1);
        memcpy(text->memory + at, model + at, PAGE);
    }
    EVICT(*text);
}

static size_t space_after_churn(void)
{
    struct sample texts[6];
    struct sample models[COUNT(texts)];
    uint64_t state = 1;
    size_t packed = 0;

    for (size_t i = 0; i < COUNT(texts); i++) {
        texts[i] = evicted_text((i + 1) * 256 * KIB, i + 1);
        models[i] = (struct sample){.memory = map_memory(texts[i].size), .size = texts[i].size};
        write_text(&models[i], i + 1);
    }
    for (int round = 0; round < 60; round++) {
        size_t i = random_below(&state, COUNT(texts));
        churn(&texts[i], models[i].memory, &state);
    }
    for (size_t i = 0; i < COUNT(texts); i++) {
        CHECK(memcmp(texts[i].memory, models[i].memory, texts[i].size) == 0);
        EVICT(texts[i]);
        packed += packed_size(&models[i]);
    }
    return plus_15_percent(packed);
}

Test(packing, churn_leaves_little_garbage_on_the_disk)
{
    pin_setting("DMEM_COMPRESSION", "lz4");
    size_t most = space_after_churn();

    CHECK_LE(process_stats().stored_bytes, most);
    AWAIT(disk_use() <= most + 256 * KIB); /* for the file system's own blocks */
}

Test(packing, churn_leaves_little_garbage_in_the_ram_store)
{
    pin_setting("DMEM_RAM_STORE", "16M");
    pin_setting("DMEM_DISK_STORE", "0");
    size_t most = space_after_churn();

    CHECK_LE(process_stats().ram_store_bytes, most);
}

Test(packing, one_changed_byte_writes_little)
{
    pin_setting("DMEM_COMPRESSION", "lz4");
    pin_setting("DMEM_ENCRYPTION", "on");
    struct sample text = evicted_text(4 * MIB, 1);

    text.memory[3 * MIB + 5]++;
    watch_disk();
    EVICT(text);
    CHECK(disk_writes.bytes != 0);
    CHECK_LE(disk_writes.bytes, 64 * KIB);
    text.memory[3 * MIB + 5]--;
    check_text(&text);
}

/* ---- The RAM store ---- */

Test(packing, with_no_disk_no_folder_is_needed_and_ram_is_freed)
{
    pin_setting("DMEM_RAM_STORE", "32M");
    pin_setting("DMEM_DISK_STORE", "0");
    pin_setting("DMEM_STORE_DIR", test_path("missing"));
    CHECK_OK(dmem_init(NULL, 0));
    watch_disk();

    struct sample text = resident_text(32 * MIB, 1);
    size_t before = rss();
    EVICT(text);
    dmem_stats stats = process_stats();
    CHECK(stats.ram_store_bytes > 16 * MIB && stats.ram_store_bytes < 21 * MIB);
    CHECK_EQ(stats.stored_bytes + stats.bytes_written, 0);
    AWAIT(DM_SANITIZED || rss() < before - 6 * MIB);
    CHECK_CHILD(start_child(check_text, &text));
    check_text(&text);
    CHECK_EQ(disk_reads.calls + disk_writes.calls + process_stats().bytes_read, 0);
}

Test(packing, the_ram_store_gives_its_ram_back_as_it_empties)
{
    pin_setting("DMEM_RAM_STORE", "32M");
    struct sample noise = evicted_sample(24 * MIB, 1);
    size_t before = rss();

    CHECK_EQ(process_stats().ram_store_bytes, noise.size);
    CHECK_OK(dmem_discard_group(noise.group));
    AWAIT(process_stats().ram_store_bytes == 0);
    AWAIT(rss() < before - 16 * MIB);
}

Test(packing, the_oldest_go_on_to_the_disk)
{
    struct sample texts[12];

    pin_setting("DMEM_RAM_STORE", "3M");
    for (size_t i = 0; i < COUNT(texts); i++) {
        texts[i] = evicted_text(MIB, i + 1);
        CHECK_LE(process_stats().ram_store_bytes, 3 * MIB);
    }
    CHECK_LE(2 * MIB, process_stats().ram_store_bytes);
    CHECK_LE(3 * MIB, process_stats().stored_bytes);
    CHECK_LE(process_stats().stored_bytes, process_stats().bytes_written);

    watch_disk();
    check_text(&texts[COUNT(texts) - 1]);
    check_text(&texts[COUNT(texts) - 2]);
    CHECK_EQ(disk_reads.calls, 0);
    check_text(&texts[0]);
    CHECK(disk_reads.calls != 0);
    for (size_t i = 0; i < COUNT(texts); i++)
        check_text(&texts[i]);
}

Test(packing, the_ram_store_keeps_what_the_disk_refuses)
{
    pin_setting("DMEM_RAM_STORE", "2M");
    struct sample first = evicted_sample(3 * MIB / 2, 1);
    struct sample second = resident_sample(3 * MIB / 2, 2);

    watch_disk();
    disk_writes.error = EIO;
    CHECK_RESULT(dmem_evict_group(second.group), DMEM_ERR_IO);
    CHECK_SAMPLE(first);
    CHECK_SAMPLE(second);
    disk_writes.error = 0;
    AWAIT(dmem_evict_group(second.group) == DMEM_OK);
    EVICT(first);
    CHECK_SAMPLE(second);
    CHECK_SAMPLE(first);
}

static size_t ram_in_use(void)
{
    dmem_stats stats = process_stats();

    return stats.resident_bytes + stats.ram_store_bytes;
}

Test(packing, the_ram_store_counts_toward_the_users_limit)
{
    struct sample texts[24];

    pin_setting("DMEM_RAM_STORE", "8M");
    pin_setting("DMEM_MAX_MEMORY", "16M");
    for (size_t i = 0; i < COUNT(texts); i++)
        texts[i] = resident_text(MIB, i + 1);
    AWAIT(process_stats().ram_store_bytes >= 4 * MIB && ram_in_use() <= 16 * MIB);
    for (size_t i = 0; i < COUNT(texts); i++) {
        check_text(&texts[i]);
        AWAIT(ram_in_use() <= 16 * MIB);
    }
}

/* The store has room for 4 MiB. */
static void check_full_store(void)
{
    struct sample first = evicted_sample(3 * MIB, 1);
    struct sample second = resident_sample(3 * MIB, 2);

    CHECK_RESULT(dmem_evict_group(second.group), DMEM_ERR_IO);
    CHECK_CONTAINS(dmem_last_error(), "_STORE");
    CHECK(process_stats().write_errors != 0);
    CHECK_LE(process_stats().stored_bytes + process_stats().ram_store_bytes, 4 * MIB);
    CHECK_SAMPLE(second);
    CHECK_SAMPLE(first);
    CHECK_OK(dmem_discard_group(first.group));
    EVICT(second);
    CHECK_SAMPLE(second);
}

Test(packing, a_full_ram_store_with_no_disk_is_like_a_full_disk)
{
    pin_setting("DMEM_RAM_STORE", "4M");
    pin_setting("DMEM_DISK_STORE", "0");
    check_full_store();
}

Test(packing, the_file_stays_within_its_limit)
{
    pin_setting("DMEM_DISK_STORE", "4M");
    check_full_store();
    CHECK_LE(disk_use(), 4 * MIB + 64 * KIB);
}

/* ---- Encryption ---- */

/* The part of the store's file that is not a hole, from its start. */
struct image {
    char *bytes;
    size_t size;
};

static struct image read_store(void)
{
    struct image image = {map_memory(8 * MIB), 0};
    int store = open_store();
    ssize_t size = pread(store, image.bytes, 8 * MIB, 0);

    CHECK(size > 0 && close(store) == 0);
    for (size_t at = 0; at < (size_t)size; at += PAGE) {
        if (wrong_bytes(image.bytes, at, 64, 0) != 0)
            image.size = at + PAGE;
    }
    CHECK(image.size != 0 && image.size < 8 * MIB);
    return image;
}

static void write_store(const void *bytes, size_t size, size_t at)
{
    int store = open_store();

    CHECK(pwrite(store, bytes, size, (off_t)at) == (ssize_t)size);
    CHECK(fdatasync(store) == 0 && close(store) == 0);
}

static bool store_has_the_secret(void)
{
    struct sample texts[] = {evicted_text(MIB, 1), evicted_text(MIB, 2), evicted_text(SMALL, 3)};

    write_page(texts[0].memory, (uint64_t)1 << 32 | PAGE);
    EVICT(texts[0]);
    struct image image = read_store();
    check_text(&texts[1]);
    CHECK_OK(dmem_shutdown());
    return memmem(image.bytes, image.size, SECRET, 16) != NULL;
}

Test(packing, plain_text_reaches_the_file_only_without_encryption)
{
    for (unsigned i = 0; i < 8; i++) {
        bool encrypted = i & 1;

        set_context("case %u", i);
        pin_setting("DMEM_ENCRYPTION", encrypted ? "on" : "off");
        pin_setting("DMEM_COMPRESSION", i & 2 ? "lz4" : "none");
        pin_setting("DMEM_RAM_STORE", i & 4 ? "1M" : "0");
        CHECK(store_has_the_secret() == !encrypted);
    }
}

Test(packing, a_map_still_writes_its_file_as_it_is)
{
    pin_setting("DMEM_ENCRYPTION", "on");
    pin_setting("DMEM_RAM_STORE", "4M");
    struct mapped file = map_file(make_file(LARGE, 1), READ_WRITE);

    fill(file.memory, LARGE, 2);
    unmap_file(&file);
    CHECK_FILE(file.fd, LARGE, 2);
}

static int by_bytes(const void *a, const void *b)
{
    return memcmp(a, b, 16);
}

/* Equal pages under one key and nonce would give equal blocks. */
static void check_no_block_repeats(char *bytes, size_t size)
{
    qsort(bytes, size / 16, 16, by_bytes);
    for (size_t at = 16; at < size; at += 16)
        CHECK(by_bytes(bytes + at - 16, bytes + at) != 0 || wrong_bytes(bytes, at, 16, 0) == 0);
}

/* The start of everything that this process or a child has tried to write to its store. */
static struct attempts {
    atomic_size_t count;
    atomic_bool failing;
    char starts[256][16];
} * attempts;

static bool note_attempt(long number, long arguments[6], long *result)
{
    if (!is_store_write(number, arguments))
        return false;
    for (long at = 0; at < arguments[2]; at += (long)PAGE) {
        size_t index = attempts->count++;
        CHECK(index < COUNT(attempts->starts));
        memcpy(attempts->starts[index], (const char *)arguments[1] + at, 16);
    }
    *result = -EIO;
    return attempts->failing;
}

static void evict_equal_pages(void *sample)
{
    static char mark;
    const struct sample *same = sample;

    memset(same->memory, 'x', same->size);
    mark++;
    for (size_t at = PAGE - 1; at < same->size; at += PAGE)
        same->memory[at] = mark;
    CHECK_RESULT(dmem_evict_group(same->group), attempts->failing ? DMEM_ERR_IO : DMEM_OK);
}

Test(packing, no_key_and_nonce_serve_twice_across_rewrites_failures_and_forks)
{
    pin_setting("DMEM_ENCRYPTION", "on");
    struct sample same = resident_sample(4 * PAGE, 1);

    attempts = map_shared(sizeof *attempts);
    dm_sys_set_hook(note_attempt);
    for (int round = 0; round < 4; round++) {
        attempts->failing = round == 1;
        evict_equal_pages(&same);
    }
    CHECK_CHILD(start_child(evict_equal_pages, &same));
    CHECK_CHILD(start_child(evict_equal_pages, &same));
    evict_equal_pages(&same);
    CHECK_LE(7 * same.size / PAGE, attempts->count);
    check_no_block_repeats(attempts->starts[0], attempts->count * 16);
}

struct family {
    struct sample texts[4];
    size_t count;
};

static void add_generation(void *argument)
{
    struct family *family = argument;

    family->texts[family->count] = evicted_text(SMALL, family->count + 1);
    if (++family->count < COUNT(family->texts))
        CHECK_CHILD(start_child(add_generation, family));
    /* A changed page is sealed with this process's key, beside pages that an ancestor sealed. */
    for (size_t i = 0; i < family->count; i++) {
        check_text(&family->texts[i]);
        family->texts[i].memory[PAGE]++;
        EVICT(family->texts[i]);
        family->texts[i].memory[PAGE]--;
        check_text(&family->texts[i]);
    }
    CHECK_LE(family->count * 4 * KIB, proc_value("/proc/self/status", "VmLck:"));
}

Test(packing, descendants_read_with_their_ancestors_keys)
{
    pin_setting("DMEM_ENCRYPTION", "on");
    pin_setting("DMEM_COMPRESSION", "zstd");
    add_generation(&(struct family){0});
}

static void check_load_fails(const struct sample *text)
{
    size_t unreadable = 0;

    CHECK_RESULT(dmem_load_group(text->group), DMEM_ERR_IO);
    for (size_t at = 0; at < text->size; at += PAGE) {
        if (signal_from_read(text->memory + at) == SIGBUS)
            unreadable++;
        else
            CHECK(page_is_right(text, at));
    }
    CHECK(unreadable != 0);
}

static void change_a_bit(struct sample *text)
{
    struct image image = read_store();

    image.bytes[PAGE + 7] ^= 4;
    write_store(image.bytes, image.size, 0);
    check_load_fails(text);
    image.bytes[PAGE + 7] ^= 4;
    write_store(image.bytes, image.size, 0);
    CHECK_OK(dmem_load_group(text->group));
    check_text(text);
}

static void swap_two_blocks(struct sample *text)
{
    struct image image = read_store();

    write_store(image.bytes, PAGE, PAGE);
    write_store(image.bytes + PAGE, PAGE, 0);
    check_load_fails(text);
}

/* Wherever the new pieces lie, they are replaced by the old ones. */
static void replay(struct sample *text)
{
    struct image old = read_store();

    write_text(text, 2);
    EVICT(*text);
    for (size_t at = 0, end = read_store().size; at < end; at += old.size)
        write_store(old.bytes, old.size, at);
    check_load_fails(text);
}

Test(packing, changed_swapped_and_replayed_pieces_are_errors)
{
    static void (*const damages[])(struct sample *) = {change_a_bit, swap_two_blocks, replay};
    static const char *const settings[][2] = {{"on", "none"}, {"on", "lz4"}, {"off", "zstd"}};

    for (size_t s = 0; s < COUNT(settings); s++) {
        pin_setting("DMEM_ENCRYPTION", settings[s][0]);
        pin_setting("DMEM_COMPRESSION", settings[s][1]);
        for (size_t d = 0; d < COUNT(damages); d++) {
            set_context("encryption %s, %s, damage %zu", settings[s][0], settings[s][1], d);
            struct sample text = evicted_text(8 * PAGE, 1);
            damages[d](&text);
            CHECK_OK(dmem_discard_group(text.group));
            CHECK_OK(dmem_shutdown());
        }
    }
}
