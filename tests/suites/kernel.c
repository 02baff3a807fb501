/* Answers that kernels really give to UFFDIO_MOVE and UFFDIO_COPY, faked through the hook. */
#include "os/sys.h"
#include "support/paging.h"

#include <criterion/criterion.h>

#include <stdatomic.h>
#include <sys/ioctl.h>

/* The two requests have one layout. Older headers lack the first. */
struct request {
    uint64_t to, from, length, mode;
    int64_t done;
};

#define MOVE _IOWR(0xAA, 0x05, struct request)
#define COPY _IOWR(0xAA, 0x03, struct request)

enum { DONT_WAKE = 1 };

static unsigned long faked_command;
static long (*fake)(int fd, struct request *request);
static atomic_uint calls, fakes_given;

/* Really does the first `length` bytes, and wakes nobody. Returns how many were done, or -errno. */
static int64_t perform(int fd, const struct request *request, size_t length)
{
    struct request part = {request->to, request->from, length, request->mode | DONT_WAKE, 0};

    if (syscall(SYS_ioctl, fd, faked_command, &part) != 0 && part.done <= 0)
        return -errno;
    return part.done;
}

static long answer(struct request *request, int64_t done)
{
    request->done = done;
    return done < 0 ? done : -EAGAIN;
}

static size_t half(int64_t length)
{
    return dm_round_down((size_t)length / 2, PAGE);
}

static long do_half(int fd, struct request *request)
{
    return answer(request, perform(fd, request, half((int64_t)request->length)));
}

static long do_all_and_report_half(int fd, struct request *request)
{
    int64_t done = perform(fd, request, request->length);

    return answer(request, done > (int64_t)PAGE ? (int64_t)half(done) : done);
}

static long do_half_and_report_none(int fd, struct request *request)
{
    int64_t done = perform(fd, request, half((int64_t)request->length));

    return answer(request, done > 0 ? -EAGAIN : done);
}

static long do_all_and_report_failure(int fd, struct request *request)
{
    int64_t done = perform(fd, request, request->length);

    return answer(request, done > 0 ? -EBUSY : done);
}

static long do_one_page_and_report_half(int fd, struct request *request)
{
    int64_t done = perform(fd, request, PAGE);

    return answer(request, done > 0 ? (int64_t)half((int64_t)request->length) : done);
}

static long leave_the_count_unwritten(int fd, struct request *request)
{
    (void)fd;
    (void)request;
    return -EAGAIN;
}

/* Every other request of several pages gets the fake. */
static bool hook(long number, long arguments[6], long *result)
{
    struct request *request = (struct request *)arguments[2];

    if (number != SYS_ioctl || (unsigned)arguments[1] != faked_command ||
        request->length < 2 * PAGE || calls++ % 2 == 1)
        return false;
    fakes_given++;
    *result = fake((int)arguments[0], request);
    return true;
}

static void page_with_the_fake(struct sample *sample)
{
    calls = 0;
    dm_sys_set_hook(hook);
    for (uint64_t seed = 1; seed < 3; seed++) {
        CHECK_SAMPLE(*sample);
        refill(sample, seed);
        calls = 0;
        CHECK_OK(dmem_evict_group(sample->group));
        /* No kernel is known to overstate a move. It may cost RAM, but no byte. */
        CHECK(fake == do_one_page_and_report_half || is_absent(sample->memory, sample->size));
        calls = 0;
    }
    CHECK_SAMPLE(*sample);
    dm_sys_set_hook(NULL);
}

static void check_fake(unsigned long command, long (*with)(int fd, struct request *request))
{
    faked_command = command;
    fake = with;
    SKIP_IF(command == MOVE && !has_feature(DMEM_CAP_MOVE), "UFFDIO_MOVE is not in use");
    for_each_state(page_with_the_fake);
    CHECK(fakes_given > 0);
}

Test(kernel, a_move_may_be_short)
{
    check_fake(MOVE, do_half);
}

Test(kernel, a_move_may_do_more_than_it_reports)
{
    check_fake(MOVE, do_all_and_report_half);
}

Test(kernel, a_move_that_reports_no_progress_may_have_made_some)
{
    check_fake(MOVE, do_half_and_report_none);
}

Test(kernel, a_move_that_fails_may_have_done_everything)
{
    check_fake(MOVE, do_all_and_report_failure);
}

Test(kernel, a_short_move_is_not_taken_at_its_word)
{
    check_fake(MOVE, do_one_page_and_report_half);
}

Test(kernel, a_move_may_leave_its_count_unwritten)
{
    check_fake(MOVE, leave_the_count_unwritten);
}

Test(kernel, a_copy_may_be_short)
{
    check_fake(COPY, do_half);
}

Test(kernel, a_copy_may_leave_its_count_unwritten)
{
    check_fake(COPY, leave_the_count_unwritten);
}
