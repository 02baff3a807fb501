/* Cached reads of a file: small ones that hit, and a steady stream while memory is fought over. */
#include "data.h"
#include "observe.h"
#include "threads.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

/* Small reads are timed in batches, since reading the clock costs as much as one of them. */
enum { BATCH = 256 };

struct reader {
    int fd;
    dmem_file *file; /* null for pread */
};

static struct reader open_reader(size_t size)
{
    struct reader reader = {.fd = pattern_file(size)};

    if (parameter_is("method", "directmemory"))
        MUST(dmem_file_open(&reader.file, reader.fd, DMEM_MAP_READ));
    else if (parameter_is("method", "pread-direct"))
        use_direct_io(reader.fd);
    return reader;
}

static void close_reader(struct reader reader)
{
    if (reader.file)
        MUST(dmem_file_close(reader.file));
    close(reader.fd);
}

static void read_at(struct reader reader, void *buffer, size_t size, uint64_t offset)
{
    size_t done;

    if (reader.file)
        MUST(dmem_file_read(reader.file, buffer, size, offset, &done));
    else
        done = (size_t)pread(reader.fd, buffer, size, (off_t)offset);
    if (done != size)
        fail("a read of %zu bytes failed or was cut short", size);
}

static void read_batch(struct reader reader, char *records, size_t record, const uint64_t *offsets)
{
    struct stopwatch watch = stopwatch_start();

    for (size_t i = 0; i < BATCH; i++)
        read_at(reader, records + i * record, record, offsets[i]);
    stopwatch_report(watch, "call", BATCH);
    for (size_t i = 0; i < BATCH; i++)
        verify(records + i * record, record, offsets[i]);
}

void bench_reads(void)
{
    size_t size = parameter("size");
    size_t record = parameter("record");
    char *records = allocate(BATCH, record);
    struct reader reader = open_reader(size);
    uint64_t random = 0;

    for (size_t done = 0; done < size; done += BATCH * record)
        read_at(reader, records, least(size - done, BATCH * record), done);

    while (next_round()) {
        for (size_t left = parameter("repeat"); left > 0; left--) {
            uint64_t offsets[BATCH];

            for (size_t i = 0; i < BATCH; i++)
                offsets[i] = random_below(&random, size - record);
            read_batch(reader, records, record, offsets);
        }
    }
    close_reader(reader);
    free(records);
}

/* Goes round groups that take twice the working set, so it always wants more than it has. */
struct hog {
    char *memory;
    size_t size, step;
    atomic_bool stop;
};

static void *run_hog(void *context)
{
    struct hog *hog = context;

    for (size_t offset = 0; !atomic_load(&hog->stop); offset = (offset + hog->step) % hog->size) {
        verify(hog->memory + offset, hog->step, offset);
        sleep_for(MILLISECOND);
    }
    return NULL;
}

static void make_hog(struct hog *hog, size_t working_set)
{
    enum { GROUPS = 32 };

    hog->step = round_up(2 * working_set / GROUPS, dmem_page_size());
    hog->size = GROUPS * hog->step;
    hog->memory = map_memory(hog->size);
    MUST(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE | DMEM_MODE_SHARED, working_set));
    for (size_t offset = 0; offset < hog->size; offset += hog->step) {
        fill(hog->memory + offset, hog->step, offset);
        group_of(hog->memory + offset, hog->step, 0);
    }
}

/* A read stalls if it sleeps and is not done when the next is due. The start is not counted. */
static void stream(struct reader reader, char *buffer, size_t size)
{
    size_t record = parameter("record");
    size_t run_up = parameter("run_up");
    uint64_t period = parameter("period");
    struct stopwatch watch = stopwatch_start();
    size_t stalls = 0;

    for (size_t offset = 0; offset + record <= size; offset += record) {
        uint64_t slept = sleeps();
        uint64_t start = now();
        uint64_t time;

        read_at(reader, buffer, record, offset);
        time = now() - start;
        if (offset >= run_up) {
            sample("call", (double)time);
            stalls += time > period && sleeps() > slept;
        }
        verify(buffer, record, offset);
        sleep_until(start + period);
    }
    stopwatch_report_cpu(watch, size / record);
    sample("stalls", (double)stalls);
}

void bench_stream(void)
{
    size_t size = parameter("size");
    char *buffer = map_huge(round_up(parameter("record"), HUGE_PAGE));
    static struct hog hog;

    make_hog(&hog, parameter("working_set"));
    while (next_round()) {
        /* A new file each time, so that no cache has any of it. */
        struct reader reader = open_reader(size);
        pthread_t thread;

        if (!reader.file)
            posix_fadvise(reader.fd, 0, 0, POSIX_FADV_SEQUENTIAL);
        atomic_store(&hog.stop, false);
        thread = start_thread(run_hog, &hog);
        stream(reader, buffer, size);
        atomic_store(&hog.stop, true);
        pthread_join(thread, NULL);
        close_reader(reader);
    }
}
