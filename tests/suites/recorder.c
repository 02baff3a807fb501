/* A trace whose file does not keep up. tests/daemon has the rest, through dmemctl. */
#include "base/trace_format.h"
#include "os/sys.h"
#include "support/paging.h"

#include <criterion/criterion.h>

#include <stdatomic.h>
#include <stdio.h>
#include <sys/prctl.h>

static atomic_bool stalled = true;

static bool stall_the_writer(long number, long arguments[6], long *result)
{
    char thread[16] = "";

    (void)arguments;
    (void)result;
    (void)prctl(PR_GET_NAME, thread);
    while (stalled && number == SYS_pwrite64 && strcmp(thread, "dmem-trace") == 0)
        sleep_ms(1);
    return false;
}

static uint64_t dropped_records(const char *path)
{
    FILE *file = fopen(path, "r");
    struct dm_trace_chunk chunk;
    uint64_t dropped = 0;

    CHECK(file != NULL && fseek(file, sizeof(struct dm_trace_header), SEEK_SET) == 0);
    while (fread(&chunk, sizeof chunk, 1, file) == 1) {
        dropped += le32toh(chunk.lost);
        CHECK(fseek(file, le32toh(chunk.size), SEEK_CUR) == 0);
    }
    CHECK(fclose(file) == 0);
    return dropped;
}

Test(recorder, a_stalled_file_delays_no_fault_and_what_it_loses_is_counted)
{
    enum { FITTING = 4 * MIB / DMEM_NAME_MAX, EXCESS = 1000 };
    char name[DMEM_NAME_MAX + 1] = "";

    CHECK(setenv("DMEM_TRACE", test_path("trace"), 1) == 0);
    dm_sys_set_hook(stall_the_writer);
    struct sample sample = evicted_sample(SMALL, 1);
    memset(name, 'n', DMEM_NAME_MAX);
    for (int i = 0; i < FITTING + EXCESS; i++)
        CHECK_OK(dmem_name_group(sample.group, name));
    CHECK_SAMPLE(sample);

    stalled = false;
    CHECK_OK(dmem_shutdown());
    CHECK_LE(EXCESS, dropped_records(test_path("trace")));
    CHECK_LE(dropped_records(test_path("trace")), 3 * EXCESS);
}
