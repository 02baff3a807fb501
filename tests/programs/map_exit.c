/* Changes descriptors 100 and 101 in its last handler, while another thread still pages. */
#include "support/files.h"

static struct mapped mapped;
static dmem_file *cached;

static void *write_for_ever(void *unused)
{
    int fd = memfd_create("busy", 0);

    fill_file(fd, 0, 4 * MIB, 1);
    for (uint64_t seed = 2;; seed++) {
        struct mapped busy = map_file(fd, READ_WRITE);
        fill(busy.memory, busy.size, seed);
        unmap_file(&busy);
    }
    return unused;
}

static void write_last(void)
{
    char bytes[1000];

    fill(mapped.memory, mapped.size, 3);
    fill(bytes, sizeof bytes, 4);
    CHECK_OK(dmem_file_write(cached, bytes, sizeof bytes, 0));
}

int main(void)
{
    set_time_out(20);
    CHECK(atexit(write_last) == 0);
    set_file_pool(4 * MIB);
    mapped = map_file(100, READ_WRITE);
    cached = open_cached(101, READ_WRITE);
    CHECK(pthread_detach(start_thread(write_for_ever, NULL)) == 0);
    fill(mapped.memory, mapped.size, 2);
    return 0;
}
