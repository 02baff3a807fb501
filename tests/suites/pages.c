/* Only the pages that matter are written, read and kept, and none of the others is lost by it. */
#include "os/sys.h"
#include "support/disk.h"
#include "support/files.h"

#include <criterion/criterion.h>

#include <errno.h>
#include <sys/stat.h>

#define WINDOW_PAGES (2 * MIB / PAGE)

/* The kernel also charges a process for the file system's own blocks. */
#define METADATA (512 * KIB)

/* A group of one block, with the pattern of each page. */
struct book {
    dmem_group group;
    char *memory;
    size_t size, pages;
    uint64_t *seeds;
};

static void write_page(const struct book *book, size_t page, uint64_t seed)
{
    fill_part(book->memory, page * PAGE, PAGE, seed);
    book->seeds[page] = seed;
}

/* Every `stride`th page has content. */
static struct book new_book(size_t size, size_t stride)
{
    struct book book = {.memory = map_memory(size), .size = size, .pages = size / PAGE};

    book.seeds = (uint64_t *)map_memory(book.pages * sizeof *book.seeds);
    (void)madvise(book.memory, size, stride == 1 ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
    for (size_t page = 0; page < book.pages; page += stride)
        write_page(&book, page, 1);
    book.group = group_of(book.memory, size);
    return book;
}

/* Touches no page that is empty. */
static void check_content(const struct book *book)
{
    for (size_t page = 0; page < book->pages; page++)
        if (book->seeds[page] != 0)
            CHECK_PART(book->memory, page * PAGE, PAGE, book->seeds[page]);
}

static void check_book(const struct book *book)
{
    for (size_t page = 0; page < book->pages; page++)
        CHECK_PART(book->memory, page * PAGE, PAGE, book->seeds[page]);
}

static struct book stored_book(size_t size, size_t stride)
{
    struct book book = new_book(size, stride);

    EVICT(book);
    return book;
}

static void drop_pages(const struct book *book, size_t first, size_t count)
{
    CHECK(madvise(book->memory + first * PAGE, count * PAGE, MADV_DONTNEED) == 0);
    memset(book->seeds + first, 0, count * sizeof *book->seeds);
}

/*
 * Evicts a group, and returns the bytes that the library asked to write. The kernel's count must
 * bear that out, except through the page cache, where it counts whole folios.
 */
static size_t bytes_to_evict(dmem_group group)
{
    size_t before = proc_value("/proc/self/io", "write_bytes:");

    watch_disk();
    CHECK_OK(dmem_evict_group(group));
    if (has_feature(DMEM_CAP_DIRECT_IO))
        CHECK_LE(proc_value("/proc/self/io", "write_bytes:") - before,
                 disk_writes.bytes + METADATA);
    return disk_writes.bytes;
}

static char *allocate(dmem_group group, size_t size)
{
    char *memory = dmem_group_alloc(group, size);

    CHECK(memory != NULL);
    return memory;
}

/* ---- What need not move ---- */

Test(pages, a_sparse_block_stays_sparse, .init = pin_defaults)
{
    struct book book = new_book(128 * MIB, MIB / PAGE);
    size_t content = 128 * PAGE;
    size_t before = rss();

    CHECK_LE(bytes_to_evict(book.group), 2 * content);
    check_content(&book);
    CHECK_LE(disk_reads.bytes, 2 * content);
    CHECK_LE(resident_bytes(book.memory, book.size), 2 * content);
    AWAIT(rss() <= before + book.size / 8);
    CHECK_BYTES(book.memory + PAGE, MIB - PAGE, 0);
}

Test(pages, scattered_first_touches_take_no_huge_pages)
{
    size_t size = 512 * MIB;
    char *memory = allocate(new_group(), size);
    size_t before = rss();

    for (size_t at = 0; at < size; at += 2 * MIB)
        fill_part(memory, at, 8, 1);
    CHECK_LE(resident_bytes(memory, size), size / 16);
    AWAIT(rss() <= before + size / 16);
    for (size_t at = 0; at < size; at += 2 * MIB)
        CHECK_PART(memory, at, 8, 1);
}

Test(pages, a_dense_fill_takes_few_faults)
{
    size_t size = 16 * MIB;
    char *memory = allocate(new_group(), size);

    fill(memory, size, 1);
    CHECK_LE(process_stats().faults, size / PAGE / 8);
    CHECK_BYTES(memory, size, 1);
}

Test(pages, one_changed_byte_writes_little, .init = pin_defaults)
{
    struct book book = stored_book(4 * MIB, 1);
    char *byte = book.memory + 3 * MIB + 5;
    char old = peek(byte);
    size_t written;

    poke(byte, (char)~old);
    written = bytes_to_evict(book.group);
    CHECK(written > 0);
    CHECK_LE(written, 8 * PAGE);
    CHECK(peek(byte) == (char)~old);
    poke(byte, old);
    check_book(&book);
}

Test(pages, writing_the_same_bytes_again_writes_nothing, .init = pin_defaults)
{
    struct book book = stored_book(LARGE, 1);

    fill(book.memory, book.size, 1);
    CHECK_EQ(bytes_to_evict(book.group), 0);
    check_book(&book);
}

Test(pages, freed_objects_are_neither_written_nor_read, .init = pin_defaults)
{
    enum { OBJECTS = 100000, SIZE = 320, RUN = 1000, LIVE = OBJECTS / 10 * SIZE };
    static char *objects[OBJECTS];
    dmem_group group = new_group();

    for (size_t i = 0; i < OBJECTS; i++)
        fill(objects[i] = allocate(group, SIZE), SIZE, i + 1);
    for (size_t i = 0; i < OBJECTS; i++)
        if (i / RUN % 10 != 0)
            dmem_group_free(objects[i]);
    CHECK_LE(bytes_to_evict(group), 2 * (size_t)LIVE);
    for (size_t i = 0; i < OBJECTS; i++)
        if (i / RUN % 10 == 0)
            CHECK_BYTES(objects[i], SIZE, i + 1);
    CHECK_LE(disk_reads.bytes, 2 * (size_t)LIVE);
}

/* The objects are SQLite's pages with their headers. */
Test(pages, a_heap_takes_little_more_than_its_objects, .init = pin_defaults)
{
    enum { OBJECTS = 1100, SIZE = 4368 };
    static char *objects[OBJECTS];
    size_t limit = (size_t)OBJECTS * SIZE * 11 / 10;
    dmem_group group = new_group();

    for (size_t i = 0; i < OBJECTS; i++)
        fill(objects[i] = allocate(group, SIZE), SIZE, i + 1);
    CHECK_LE(bytes_to_evict(group), limit);
    for (size_t i = 0; i < OBJECTS; i++)
        CHECK_BYTES(objects[i], SIZE, i + 1);
    CHECK_LE(group_stats(group).resident_bytes, limit);
}

Test(pages, discarded_pages_are_not_written_read_or_mapped, .init = pin_defaults)
{
    /* They go from a block that was never stored, from one that was, and from an evicted one. */
    for (int state = 0; state < 3; state++) {
        struct book book = (state == 0 ? new_book : stored_book)(4 * MIB, 1);
        size_t kept = WINDOW_PAGES / 8;

        set_context("state %d", state);
        if (state == 1)
            check_book(&book);
        for (size_t first = 0; first < book.pages; first += WINDOW_PAGES)
            drop_pages(&book, first + kept, WINDOW_PAGES - kept);
        CHECK_LE(bytes_to_evict(book.group), book.size / 8);
        check_content(&book);
        CHECK_LE(disk_reads.bytes, book.size / 8);
        CHECK_LE(resident_bytes(book.memory, book.size), book.size / 8);
        check_book(&book);
    }
}

Test(pages, lazily_freed_pages_count_until_the_kernel_takes_them, .init = pin_defaults)
{
    struct book book = new_book(2 * MIB, 1);
    size_t left;

    CHECK(madvise(book.memory, book.size, MADV_FREE) == 0);
    for (size_t page = 0; page < book.pages / 2; page++)
        write_page(&book, page, 2);
    /* The kernel is free to keep any of them. */
    CHECK(madvise(book.memory + MIB, MIB, MADV_PAGEOUT) == 0);
    left = resident_bytes(book.memory + MIB, MIB);
    CHECK_LE(bytes_to_evict(book.group), MIB + left);
    CHECK_BYTES(book.memory, MIB, 2);
    for (size_t at = MIB; at < book.size; at += PAGE)
        CHECK(wrong_bytes(book.memory, at, PAGE, 0) == 0 ||
              wrong_bytes(book.memory, at, PAGE, 1) == 0);
}

static void be_a_reader(void *book)
{
    check_book(book);
}

Test(pages, a_fork_alone_makes_nothing_dirty, .init = pin_defaults)
{
    struct book book = stored_book(LARGE, 1);

    check_book(&book);
    CHECK_CHILD(start_child(be_a_reader, &book));
    CHECK_EQ(bytes_to_evict(book.group), 0);
    check_book(&book);
}

/* ---- What must not be lost by it ---- */

Test(pages, a_damaged_page_costs_only_that_page, .init = pin_defaults)
{
    struct book book = stored_book(2 * MIB, 1);
    size_t damaged = book.pages / 3;
    int store = open_store();
    off_t at = find_in_store(store, damaged * PAGE, book.seeds[damaged]) + 100;

    flip_bit(store, at);
    book.seeds[damaged] = 0;
    check_content(&book);
    CHECK(signal_from_read(book.memory + damaged * PAGE) == SIGBUS);

    /* Storing its neighbour again turns it neither into zeros nor into data. */
    write_page(&book, damaged + 1, 2);
    CHECK_OK(dmem_evict_group(book.group));
    CHECK(signal_from_read(book.memory + damaged * PAGE) == SIGBUS);
    check_content(&book);

    drop_pages(&book, damaged, 1);
    check_book(&book);
}

static atomic_long pages_until_failure;

static bool fail_half_way(long number, long arguments[6], long *result)
{
    long pages = arguments[2] / (long)PAGE;
    long left;

    if (!is_store_write(number, arguments))
        return false;
    left = atomic_fetch_sub(&pages_until_failure, pages);
    if (left > 0 && left < pages)
        arguments[2] = left * (long)PAGE;
    *result = -EIO;
    return left <= 0;
}

static void change_pages(const struct book *book, size_t stride, uint64_t seed)
{
    for (size_t page = 0; page < book->pages; page += stride)
        write_page(book, page, seed);
}

/* Afterwards, neither the old bytes nor the new ones may be taken for stored. */
Test(pages, a_write_that_fails_half_way_loses_nothing, .init = pin_defaults)
{
    static const size_t strides[] = {1, 3, 61};

    for (size_t i = 0; i < 2 * COUNT(strides); i++) {
        struct book book = stored_book(LARGE, 1);
        size_t stride = strides[i / 2];

        set_context("every %zu pages, %s", stride, i % 2 == 0 ? "kept" : "changed back");
        change_pages(&book, stride, 2);
        pages_until_failure = (long)(book.pages / stride / 2);
        dm_sys_set_hook(fail_half_way);
        CHECK_RESULT(dmem_evict_group(book.group), DMEM_ERR_IO);
        check_book(&book);
        if (i % 2 == 1)
            change_pages(&book, stride, 1);
        dm_sys_set_hook(NULL);
        EVICT(book);
        check_book(&book);
    }
}

static void change_a_page(const struct book *book, uint64_t *random)
{
    size_t page = random_below(random, book->pages);

    write_page(book, page, random_next(random));
}

static int go_ahead[2];

static void read_when_told(void *argument)
{
    struct book *book = argument;
    char byte;

    CHECK(close(go_ahead[1]) == 0 && read(go_ahead[0], &byte, 1) == 0);
    check_book(book);
    change_pages(book, 7, 3);
    EVICT(*book);
    check_book(book);
}

Test(pages, a_child_keeps_its_pages_while_the_parent_changes_single_ones)
{
    struct book book = stored_book(MIB, 2);
    uint64_t random = 1;
    pid_t children[3];

    CHECK(pipe(go_ahead) == 0);
    for (size_t i = 0; i < COUNT(children); i++) {
        children[i] = start_child(read_when_told, &book);
        for (int round = 0; round < 12; round++) {
            for (int changes = 0; changes < 8; changes++)
                change_a_page(&book, &random);
            drop_pages(&book, random_below(&random, book.pages), 1);
            EVICT(book);
        }
    }
    CHECK(close(go_ahead[1]) == 0);
    for (size_t i = 0; i < COUNT(children); i++)
        CHECK_CHILD(children[i]);
    check_book(&book);
}

static size_t disk_use(int fd)
{
    struct stat status;

    CHECK(fstat(fd, &status) == 0);
    return (size_t)status.st_blocks * 512;
}

/* The changes add up to several times the group. */
Test(heavy_pages, small_changes_neither_swell_nor_scatter_the_store, .init = pin_defaults)
{
    enum { ROUNDS = 400, CHANGES = 8 };
    struct book book = stored_book(4 * MIB, 1);
    int store = open_store();
    uint64_t random = 1;
    size_t written = 0;
    size_t first_reads;

    set_time_out(120);
    watch_disk();
    check_book(&book);
    first_reads = disk_reads.calls;
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < CHANGES; i++)
            change_a_page(&book, &random);
        written += bytes_to_evict(book.group);
    }
    CHECK_LE(written / ROUNDS, 8 * PAGE * CHANGES);
    AWAIT(disk_use(store) <= 2 * book.size);

    watch_disk();
    check_book(&book);
    CHECK_LE(disk_reads.calls, 4 * first_reads);
    CHECK_LE(disk_reads.bytes, book.size * 3 / 2);
}

Test(pages, zeros_replace_what_was_stored)
{
    struct book book = stored_book(LARGE, 1);

    change_pages(&book, 3, 0);
    EVICT(book);
    check_book(&book);
    change_pages(&book, 1, 0);
    EVICT(book);
    check_book(&book);
}

Test(pages, zeros_in_a_private_mapping_of_a_file_are_content)
{
    char *memory = map_memory(SMALL);
    dmem_group group;

    CHECK(mmap(memory, SMALL, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_FIXED, make_file(SMALL, 1),
               0) == memory);
    fill(memory, PAGE, 0);
    group = group_of(memory, SMALL);
    fill_part(memory, PAGE, PAGE, 0);
    for (int i = 0; i < 2; i++) {
        CHECK_OK(dmem_evict_group(group));
        CHECK_BYTES(memory, 2 * PAGE, 0);
        CHECK_PART(memory, 2 * PAGE, SMALL - 2 * PAGE, 1);
    }
}

Test(pages, zeros_in_a_map_reach_its_file)
{
    struct mapped mapped = map_file(make_file(LARGE, 1), READ_WRITE);
    dmem_group group = group_of(mapped.memory, LARGE);

    CHECK_OK(dmem_map_write(mapped.map, 0, MIB));
    fill(mapped.memory, MIB, 0);
    CHECK_OK(dmem_evict_group(group));
    CHECK_BYTES(mapped.memory, MIB, 0);
    CHECK_PART(mapped.memory, MIB, LARGE - MIB, 1);
    CHECK_OK(dmem_map_sync(mapped.map, 0, 0));
    CHECK_BYTES(file_bytes(mapped.fd), MIB, 0);
    CHECK_PART(file_bytes(mapped.fd), MIB, LARGE - MIB, 1);
}

/* Without faults from kernel mode, a system call fails on any page that is not mapped. */
Test(pages, a_hold_maps_empty_pages_too)
{
    int fd = make_file(LARGE, 2);

    for (int state = 0; state < 3; state++) {
        struct book book = (state == 0 ? new_book : stored_book)(LARGE, 50);

        set_context("state %d", state);
        if (state == 1)
            check_content(&book);
        CHECK_OK(dmem_hold(book.memory, book.size));
        CHECK(is_resident(book.memory, book.size));
        CHECK(pread(fd, book.memory, book.size, 0) == (ssize_t)book.size);
        CHECK_OK(dmem_unhold(book.memory, book.size));
        EVICT(book);
        CHECK_BYTES(book.memory, book.size, 2);
    }
}

/* Each eviction of the full block frees huge pages for the next load or first touch to take. */
Test(pages, a_reused_huge_page_shows_none_of_its_old_bytes)
{
    struct sample full = resident_sample(4 * MIB, 7);
    struct book holed = new_book(4 * MIB, 1);
    char *fresh = allocate(new_group(), 8 * MIB);

    for (size_t page = 0; page < holed.pages; page += WINDOW_PAGES / 4 + 1)
        drop_pages(&holed, page, 1);
    drop_pages(&holed, holed.pages - 1, 1);
    EVICT(holed);
    EVICT(full);
    check_book(&holed);

    CHECK_SAMPLE(full);
    EVICT(full);
    for (size_t at = 0; at < 8 * MIB; at += PAGE) {
        poke(fresh + at, 1);
        CHECK_PART(fresh, at + 1, PAGE - 1, 0);
    }
}

/* ---- What is counted ---- */

Test(pages, statistics_count_the_pages_that_take_ram)
{
    struct book book = stored_book(16 * MIB, WINDOW_PAGES / 4);

    CHECK_EQ(group_stats(book.group).resident_bytes, 0);
    check_content(&book);
    CHECK_EQ(group_stats(book.group).managed_bytes, book.size);
    CHECK_EQ(group_stats(book.group).resident_bytes, resident_bytes(book.memory, book.size));
    CHECK_LE(process_stats().resident_bytes, book.size / 8);
}

Test(pages, sparse_groups_fit_a_working_set_by_their_content)
{
    struct book books[4];

    for (size_t i = 0; i < COUNT(books); i++)
        books[i] = stored_book(16 * MIB, WINDOW_PAGES / 2);
    set_working_set(8 * MIB);
    for (size_t i = 0; i < COUNT(books); i++)
        check_content(&books[i]);
    watch_disk();
    for (size_t i = 0; i < COUNT(books); i++)
        check_content(&books[i]);
    CHECK_EQ(disk_reads.calls, 0);
    CHECK_EQ(process_stats().evictions, COUNT(books));
}

Test(heavy_pages, records_are_small, .init = pin_defaults)
{
    const size_t size = 256 * MIB;
    const size_t reserved = 16384 * MIB;
    size_t before;

    SKIP_IF(DM_SANITIZED, "a sanitizer takes RAM of its own");
    /* What is needed only once, such as stacks and queues, comes into being here. */
    (void)evicted_sample(64 * MIB, 1);
    before = rss();
    CHECK_OK(dmem_evict_group(group_of(map_memory(reserved), reserved)));
    AWAIT(rss() <= before + reserved / 1000);

    before = rss();
    (void)evicted_sample(size, 1);
    AWAIT(rss() <= before + size / 200 + size / (2 * MIB) * KIB);
}
