#include "os/recorder.h"

#include "os/memory.h"
#include "os/sys.h"
#include "os/thread.h"
#include "os/trace_file.h"

#include <limits.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define RING_SIZE (4 * DM_MIB)
#define NUMBERS_MAX 8
#define RECORD_MAX (DM_RECORD_HEAD + NUMBERS_MAX * 10 + UINT8_MAX)

/* The writer gathers records for this long, which is what a crash loses, or up to this much. */
#define GATHER_TIME (50 * DM_MILLISECOND)
#define GATHER_SIZE (RING_SIZE / 8)

/* A disk that does not answer must not keep the process from ending. */
#define EXIT_PATIENCE (2 * DM_SECOND)

enum writer_state { WRITING, GATHERING, IDLE };

bool dm_recording;

static struct {
    uint8_t *ring;
    _Atomic size_t put, written; /* bytes so far */
    _Atomic uint64_t lost;
    _Atomic uint32_t state;
    _Atomic bool ending;
    _Atomic uint32_t process; /* whose writer is running, or 0 */
    uint64_t origin;
    struct dm_thread writer;
} recorder;

uint64_t dm_recorder_time(uint64_t now)
{
    return now > recorder.origin ? now - recorder.origin : 0;
}

static uint8_t *encode_number(uint8_t *to, uint64_t number)
{
    for (; number >= 0x80; number >>= 7)
        *to++ = (uint8_t)(number | 0x80);
    *to++ = (uint8_t)number;
    return to;
}

static size_t encode(uint8_t record[RECORD_MAX], enum dm_record_type type, uint64_t now,
                     const uint64_t *numbers, size_t count, const char *text)
{
    size_t length = text != NULL ? strnlen(text, UINT8_MAX) : 0;
    uint8_t *end = encode_number(record + DM_RECORD_HEAD, dm_recorder_time(now));

    DM_ASSERT(count < NUMBERS_MAX);
    while (count > 0 && numbers[count - 1] == 0)
        count--;
    record[0] = (uint8_t)type;
    record[1] = (uint8_t)(count + 1);
    record[2] = (uint8_t)length;
    for (size_t i = 0; i < count; i++)
        end = encode_number(end, numbers[i]);
    if (length != 0)
        memcpy(end, text, length);
    return (size_t)(end - record) + length;
}

/* The one or two parts of the ring that hold `size` bytes from `position` on. */
static void locate(struct iovec parts[2], size_t position, size_t size)
{
    size_t offset = position % RING_SIZE;

    parts[0] = (struct iovec){recorder.ring + offset, dm_min(size, RING_SIZE - offset)};
    parts[1] = (struct iovec){recorder.ring, size - parts[0].iov_len};
}

bool dm_recorder_put(enum dm_record_type type, uint64_t now, const uint64_t *numbers, size_t count,
                     const char *text)
{
    uint8_t record[RECORD_MAX];
    struct iovec parts[2];
    size_t size = encode(record, type, now, numbers, count, text);
    size_t put = atomic_load(&recorder.put);

    if (put + size - atomic_load(&recorder.written) > RING_SIZE) {
        atomic_fetch_add(&recorder.lost, 1);
        return false;
    }
    locate(parts, put, size);
    memcpy(parts[0].iov_base, record, parts[0].iov_len);
    memcpy(parts[1].iov_base, record + parts[0].iov_len, parts[1].iov_len);
    atomic_store(&recorder.put, put + size);
    return true;
}

static bool has_work(enum writer_state state)
{
    size_t waiting = atomic_load(&recorder.put) - atomic_load(&recorder.written);

    return atomic_load(&recorder.ending) || waiting > (state == IDLE ? 0 : GATHER_SIZE);
}

void dm_recorder_announce(void)
{
    enum writer_state state = atomic_load(&recorder.state);

    if (state != WRITING && has_work(state)) {
        atomic_store(&recorder.state, WRITING);
        dm_futex_wake(&recorder.state, 1);
    }
}

/* ---- The writer ---- */

static void rest(enum writer_state state, uint64_t deadline)
{
    atomic_store(&recorder.state, state);
    if (!has_work(state))
        dm_futex_wait(&recorder.state, state, deadline);
    atomic_store(&recorder.state, WRITING);
}

static void write_waiting(void)
{
    size_t written = atomic_load(&recorder.written);
    size_t size = atomic_load(&recorder.put) - written;
    struct iovec parts[2];

    if (size == 0)
        return;
    locate(parts, written, size);
    dm_trace_file_append(parts, 2, atomic_exchange(&recorder.lost, 0));
    atomic_store(&recorder.written, written + size);
}

static void write_end(void)
{
    uint8_t record[RECORD_MAX];
    struct iovec part = {record, encode(record, DM_RECORD_END, dm_now(), NULL, 0, NULL)};

    dm_trace_file_append(&part, 1, atomic_exchange(&recorder.lost, 0));
}

static void run_writer(void *unused)
{
    (void)unused;
    for (bool ending = false; !ending;) {
        rest(IDLE, DM_NEVER);
        rest(GATHERING, dm_now() + GATHER_TIME);
        ending = atomic_load(&recorder.ending);
        write_waiting();
    }
    write_end();
    dm_trace_file_close();
    atomic_store(&recorder.process, 0);
    dm_futex_wake(&recorder.process, INT_MAX);
}

/* ---- Starting and stopping ---- */

static void begin_records(bool anew)
{
    uint64_t numbers[] = {(uint64_t)getpid(), (uint64_t)time(NULL)};

    recorder.put = recorder.written = 0;
    recorder.lost = 0;
    recorder.state = WRITING;
    recorder.ending = false;
    if (anew)
        recorder.origin = dm_now();
    dm_recording = true;
    (void)dm_recorder_put(DM_RECORD_START, dm_now(), numbers, DM_COUNT(numbers),
                          dm_trace_file_program());
}

static int start_writer(void)
{
    recorder.process = (uint32_t)getpid();

    int result = dm_thread_start(&recorder.writer, "dmem-trace", run_writer, NULL);
    if (result < 0) {
        recorder.process = 0;
        dm_trace_file_close();
    }
    return result;
}

dmem_result dm_recorder_start(const char *path, struct dm_error *error)
{
    bool anew = true;

    if (path[0] == '\0')
        return DMEM_OK;

    dmem_result result = dm_trace_file_open(path, &anew, error);
    if (result != DMEM_OK)
        return result;
    recorder.ring = dm_memory_map(RING_SIZE, 0);
    if (recorder.ring != NULL)
        begin_records(anew);
    if (recorder.ring == NULL || start_writer() < 0)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "no memory or thread for DMEM_TRACE");
    return DMEM_OK;
}

void dm_recorder_after_fork(void)
{
    dm_thread_forget(&recorder.writer);
    dm_trace_file_forget();
    recorder.process = 0;
    if (dm_recording)
        begin_records(true);
}

/* There is no call to report a failure to. The ring then fills, and costs nothing more. */
void dm_recorder_start_in_child(void)
{
    if (dm_recording && dm_trace_file_open_own() == 0)
        (void)start_writer();
}

static void ask_to_end(void)
{
    atomic_store(&recorder.ending, true);
    dm_recorder_announce();
}

void dm_recorder_stop(void)
{
    if (recorder.ring != NULL) {
        ask_to_end();
        dm_thread_join(&recorder.writer);
        dm_memory_unmap(recorder.ring, RING_SIZE);
        recorder.ring = NULL;
    }
    dm_recording = false;
}

/* It runs after the program's own destructors, and takes no lock: exit may come from anywhere. */
__attribute__((destructor(101))) static void finish_at_exit(void)
{
    uint32_t process = atomic_load(&recorder.process);
    uint64_t deadline = dm_now() + EXIT_PATIENCE;

    if (process == 0 || process != (uint32_t)getpid())
        return;
    ask_to_end();
    while (atomic_load(&recorder.process) != 0 && dm_now() < deadline)
        dm_futex_wait(&recorder.process, process, deadline);
}
