#include "os/uffd.h"

#include "os/memory.h"
#include "os/pagemap.h"
#include "os/sys.h"
#include "os/thread.h"

#include <directmemory/runtime.h>

#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <poll.h>
#include <stdatomic.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

/* What the build machine's headers may lack. The running kernel decides what is used. */
#define USER_MODE_ONLY 1
#define FEATURE_EXACT_ADDRESS (UINT64_C(1) << 11)
#define FEATURE_POISON (UINT64_C(1) << 14)
#define FEATURE_MOVE (UINT64_C(1) << 16)
#define MODE_DONTWAKE 1
#define MOVE_ALLOW_HOLES 2
#define IOCTL_NEW _IO(0xAA, 0x00)
#define IOCTL_MOVE _IOWR(0xAA, 0x05, struct uffdio_copy)
#define IOCTL_POISON _IOWR(0xAA, 0x08, struct uffdio_zeropage)

#define FEATURES_NEEDED                                                                \
    (UFFD_FEATURE_EVENT_REMAP | UFFD_FEATURE_EVENT_REMOVE | UFFD_FEATURE_EVENT_UNMAP | \
     UFFD_FEATURE_THREAD_ID)

/*
 * The thread whose event was just read clears mmap_changing when it next runs. If it loops on
 * madvise it sets it again microseconds later, and only an operation that is being retried gets
 * through.
 */
#define CHASE (100 * DM_MICROSECOND)

static struct {
    int fd;
    int other; /* only to ask what is registered */
    bool kernel_faults, moves, protects;

    /* Workers change pages too. */
    _Atomic bool unrecorded;
    _Atomic bool got_through; /* an operation has, since the last event was read */
    _Atomic uint64_t chase_until;
} uffd = {.fd = -1, .other = -1};

static long create(bool kernel_faults)
{
    int flags = O_CLOEXEC | O_NONBLOCK;

    if (!kernel_faults)
        return dm_sys(userfaultfd, flags | USER_MODE_ONLY);
    long fd = dm_sys(userfaultfd, flags);
    if (fd >= 0)
        return fd;
    int kept = dm_anchor_fd(DM_ANCHOR_DEVICE);
    int device = kept >= 0 ? kept : dm_open("/dev/userfaultfd", O_RDWR);
    if (device >= 0)
        fd = dm_sys(ioctl, device, IOCTL_NEW, flags);
    if (device != kept)
        dm_close(&device);
    return fd;
}

/* A descriptor takes one handshake, so asking what there is uses one up. */
static long handshake(uint64_t *features)
{
    struct uffdio_api api = {.api = UFFD_API, .features = *features};
    int fd = (int)create(uffd.kernel_faults);
    long result = fd < 0 ? fd : dm_sys(ioctl, fd, UFFDIO_API, &api);

    if (result < 0) {
        dm_close(&fd);
        return result;
    }
    *features = api.features;
    return fd;
}

static uint64_t choose(uint64_t offered, uint64_t feature, unsigned *features, unsigned capability)
{
    if ((offered & feature) == 0)
        *features &= ~capability;
    return (*features & capability) != 0 ? feature : 0;
}

long dm_uffd_open(unsigned *features)
{
    uint64_t offered = 0;

    uffd.kernel_faults = (*features & DMEM_CAP_KERNEL_FAULTS) != 0;
    int probe = (int)handshake(&offered);
    if (probe < 0 && uffd.kernel_faults) {
        uffd.kernel_faults = false;
        *features &= ~(unsigned)DMEM_CAP_KERNEL_FAULTS;
        probe = (int)handshake(&offered);
    }
    if (probe < 0)
        return probe;
    dm_close(&probe);

    uint64_t wanted =
        FEATURES_NEEDED | (offered & FEATURE_EXACT_ADDRESS) |
        choose(offered, FEATURE_MOVE, features, DMEM_CAP_MOVE) |
        choose(offered, FEATURE_POISON, features, DMEM_CAP_POISON) |
        choose(offered, UFFD_FEATURE_PAGEFAULT_FLAG_WP, features, DMEM_CAP_WRITE_PROTECT);
    uffd.protects = (*features & DMEM_CAP_WRITE_PROTECT) != 0;
    uffd.moves = (*features & DMEM_CAP_MOVE) != 0;
    uffd.unrecorded = false;
    atomic_store(&uffd.got_through, false);
    uffd.fd = (int)handshake(&wanted);
    return uffd.fd < 0 ? uffd.fd : 0;
}

void dm_uffd_close(void)
{
    dm_close(&uffd.fd);
    dm_close(&uffd.other);
}

void dm_uffd_forget(void)
{
    uffd.fd = uffd.other = -1;
}

void dm_uffd_close_copy(void)
{
    int copy = uffd.fd;

    dm_close(&copy);
}

int dm_uffd_fd(void)
{
    return uffd.fd;
}

static struct dm_message translate(const struct uffd_msg *raw)
{
    uint64_t flags = raw->arg.pagefault.flags;
    uintptr_t page = dm_round_down(raw->arg.pagefault.address, dm_page());

    switch (raw->event) {
    case UFFD_EVENT_PAGEFAULT:
        return (struct dm_message){.kind = flags & UFFD_PAGEFAULT_FLAG_WP ? DM_MESSAGE_PROTECTED
                                                                          : DM_MESSAGE_MISSING,
                                   .write = (flags & UFFD_PAGEFAULT_FLAG_WRITE) != 0,
                                   .thread = raw->arg.pagefault.feat.ptid,
                                   .range = {page, page + dm_page()},
                                   .to = raw->arg.pagefault.address};
    case UFFD_EVENT_REMAP:
        return (struct dm_message){
            .kind = DM_MESSAGE_REMAP,
            .range = {raw->arg.remap.from, raw->arg.remap.from + raw->arg.remap.len},
            .to = raw->arg.remap.to};
    default:
        return (struct dm_message){.kind = raw->event == UFFD_EVENT_UNMAP ? DM_MESSAGE_UNMAP
                                                                          : DM_MESSAGE_REMOVE,
                                   .range = {raw->arg.remove.start, raw->arg.remove.end}};
    }
}

bool dm_uffd_read(struct dm_message *message)
{
    struct uffd_msg raw;

    if (dm_sys(read, uffd.fd, &raw, sizeof raw) != (long)sizeof raw)
        return false;
    *message = translate(&raw);
    if (raw.event != UFFD_EVENT_PAGEFAULT) {
        message->after_calm = atomic_exchange(&uffd.got_through, false);
        uffd.chase_until = dm_now() + CHASE;
    }
    return true;
}

void dm_uffd_await_message(void)
{
    struct pollfd watched = {uffd.fd, POLLIN, 0};
    struct timespec moment = {0, 100 * DM_MICROSECOND};

    (void)dm_sys(ppoll, &watched, 1, &moment);
}

void dm_uffd_set_unrecorded(bool unrecorded)
{
    uffd.unrecorded = unrecorded;
}

/*
 * Makes an ioctl that mmap_changing may stop. One that got part of the way gives EAGAIN too, with a
 * positive `*count`; other values of that mean nothing.
 */
static long chase(unsigned long request, void *argument, __s64 *count)
{
    for (unsigned tries = 0;; tries++) {
        *count = 0;
        long result = dm_sys(ioctl, uffd.fd, request, argument);
        if (result != -EAGAIN || *count > 0 || dm_now() > uffd.chase_until)
            return result;
        if (!dm_spinning_helps())
            dm_sleep((1 + tries % 7) * DM_MICROSECOND);
    }
}

bool dm_uffd_events_are_due(void)
{
    /* The kernel looks at mmap_changing before it finds that the range is empty. */
    struct uffdio_zeropage nothing = {0};

    return chase(UFFDIO_ZEROPAGE, &nothing, &nothing.zeropage) != -EINVAL;
}

bool dm_uffd_mmap_changing(void)
{
    return uffd.unrecorded || dm_uffd_events_are_due();
}

/*
 * The kernel looks at mmap_changing before it looks for the mapping, and again only if it finds
 * one. So an mremap that starts in between shows as ENOENT. Its event is unread, and keeps the flag
 * set.
 */
static long change_pages(unsigned long request, void *argument, __s64 *count)
{
    *count = 0;

    long result = uffd.unrecorded ? -EAGAIN : chase(request, argument, count);
    if (result == 0)
        atomic_store_explicit(&uffd.got_through, true, memory_order_relaxed);
    return result == -ENOENT && dm_uffd_mmap_changing() ? -EAGAIN : result;
}

static struct uffdio_range raw_range(struct dm_range pages)
{
    return (struct uffdio_range){pages.start, pages.end - pages.start};
}

long dm_uffd_register(struct dm_range pages)
{
    struct uffdio_register request = {.range = raw_range(pages),
                                      .mode = UFFDIO_REGISTER_MODE_MISSING |
                                              (uffd.protects ? UFFDIO_REGISTER_MODE_WP : 0)};

    return dm_sys(ioctl, uffd.fd, UFFDIO_REGISTER, &request);
}

long dm_uffd_unregister(struct dm_range pages)
{
    struct uffdio_range range = raw_range(pages);

    return dm_sys(ioctl, uffd.fd, UFFDIO_UNREGISTER, &range);
}

/*
 * Nobody reads this descriptor. Unregistering wakes the threads that wait on it, but a fault that
 * holds only its mapping's lock can start to wait after that. Closing wakes them too.
 */
static void end_probe(struct uffdio_range range)
{
    if (dm_sys(ioctl, uffd.other, UFFDIO_UNREGISTER, &range) < 0 ||
        dm_sys(ioctl, uffd.other, UFFDIO_WAKE, &range) < 0)
        dm_close(&uffd.other);
}

/*
 * A mapping can belong to one userfaultfd only, so another one's attempt tells. The program may be
 * using the range, and notices nothing if it is registered for write protection alone.
 */
bool dm_uffd_is_registered(struct dm_range pages, bool undo)
{
    struct uffdio_register request = {.range = raw_range(pages),
                                      .mode = uffd.protects ? UFFDIO_REGISTER_MODE_WP
                                                            : UFFDIO_REGISTER_MODE_MISSING};
    uint64_t features = 0;

    if (uffd.fd >= 0 && uffd.other < 0)
        uffd.other = (int)handshake(&features);
    if (uffd.other < 0)
        return dm_memory_is_mapped(pages);
    long result = dm_sys(ioctl, uffd.other, UFFDIO_REGISTER, &request);
    if (result == 0 && undo)
        end_probe(request.range);
    return result == -EBUSY;
}

static struct dm_progress progress_of(long result, __s64 count, size_t size)
{
    if (result == 0)
        return (struct dm_progress){size, 0};
    return (struct dm_progress){result == -EAGAIN && count > 0 ? (size_t)count : 0, result};
}

static struct dm_progress fill_once(uintptr_t to, uintptr_t from, size_t size, bool protect)
{
    if (from == 0) {
        struct uffdio_zeropage zero = {{to, size}, MODE_DONTWAKE, 0};
        long result = change_pages(UFFDIO_ZEROPAGE, &zero, &zero.zeropage);
        return progress_of(result, zero.zeropage, size);
    }
    struct uffdio_copy copy = {to, from, size, MODE_DONTWAKE | (protect ? UFFDIO_COPY_MODE_WP : 0),
                               0};
    long result = change_pages(UFFDIO_COPY, &copy, &copy.copy);
    return progress_of(result, copy.copy, size);
}

/*
 * ENOENT means that the range is not inside one registered mapping: mprotect has split it, or a
 * part has gone with no event, as MADV_DONTFORK memory does in a child. Halving finds the boundary.
 */
static size_t halved(size_t size)
{
    return dm_round_up(size / 2, dm_page());
}

long dm_uffd_fill(struct dm_range pages, uintptr_t from, bool protect, bool *met)
{
    size_t size = pages.end - pages.start;

    for (size_t done = 0, step = size; done < size;) {
        struct dm_progress progress =
            fill_once(pages.start + done, from != 0 ? from + done : 0, step, protect);
        if (progress.error == -ENOENT && step > dm_page()) {
            step = halved(step);
            continue;
        }
        if (progress.error == -EEXIST || progress.error == -ENOENT) {
            *met = true;
            progress.done = dm_page();
        } else if (progress.done == 0) {
            return progress.error;
        }
        done += progress.done;
        step = progress.error == -ENOENT ? dm_page() : size - done;
    }
    return 0;
}

bool dm_uffd_overwrites_guards(void)
{
    static enum { UNKNOWN, YES, NO } answer;
    char *memory = answer == UNKNOWN ? dm_memory_map(2 * dm_page(), 0) : NULL;
    struct dm_range page = {(uintptr_t)memory, (uintptr_t)memory + dm_page()};

    if (memory == NULL)
        return answer != NO;

    long result = dm_sys(madvise, page.start, dm_page(), DM_MADV_GUARD_INSTALL);

    if (result == -EINVAL)
        answer = NO;
    if (result == 0 && dm_uffd_register(page) == 0) {
        result = fill_once(page.start, page.end, dm_page(), false).error;
        answer = result == -EEXIST ? NO : result == 0 ? YES : UNKNOWN;
        while (dm_uffd_unregister(page) < 0)
            dm_sleep(DM_MILLISECOND);
    }
    dm_memory_unmap(memory, 2 * dm_page());
    return answer != NO;
}

long dm_uffd_fill_some(struct dm_range pages)
{
    for (size_t size = pages.end - pages.start;; size = halved(size)) {
        struct dm_progress progress = fill_once(pages.start, 0, size, false);
        if (progress.done != 0 || progress.error == -EEXIST)
            return 0;
        if (progress.error != -ENOENT || size == dm_page())
            return progress.error == -ENOENT ? 0 : progress.error;
    }
}

long dm_uffd_fill_holes(struct dm_range pages)
{
    struct dm_survey survey;
    bool met = false;
    long result = 0;

    (void)dm_survey_take_quickly(&survey, pages);
    for (struct dm_range hole = {0, 0}; result == 0 && dm_survey_next_hole(&survey, &hole);)
        result = dm_uffd_fill(hole, 0, false, &met);
    return result;
}

struct dm_progress dm_uffd_move(uintptr_t to, uintptr_t from, size_t size)
{
    struct uffdio_copy move = {to, from, size, MODE_DONTWAKE | MOVE_ALLOW_HOLES, 0};
    long result = change_pages(IOCTL_MOVE, &move, &move.copy);

    return progress_of(result, move.copy, size);
}

/* The kernel sees to that before it finds that the source is of no use. Only a copy leaves a page
 * table behind. */
void dm_uffd_anchor(uintptr_t page)
{
    static uintptr_t unreadable;

    if (unreadable == 0) {
        void *memory = dm_memory_map(dm_page(), 0);
        if (memory == NULL || dm_sys(mprotect, memory, dm_page(), PROT_NONE) < 0) {
            dm_memory_unmap(memory, dm_page());
            return;
        }
        unreadable = (uintptr_t)memory;
    }
    if (uffd.moves)
        (void)dm_uffd_move(page, unreadable, dm_page());
    else
        (void)fill_once(page, unreadable, dm_page(), false);
}

long dm_uffd_protect(struct dm_range pages, bool protect)
{
    for (size_t step = pages.end - pages.start; uffd.protects && pages.start < pages.end;) {
        struct uffdio_writeprotect request = {{pages.start, step},
                                              protect ? UFFDIO_WRITEPROTECT_MODE_WP : 0};
        __s64 count;
        long result = change_pages(UFFDIO_WRITEPROTECT, &request, &count);
        if (result == -ENOENT && step > dm_page()) {
            step = halved(step);
            continue;
        }
        if (result < 0 && (protect || result != -ENOENT))
            return result;
        pages.start += step;
        step = result == -ENOENT ? dm_page() : pages.end - pages.start;
    }
    return 0;
}

long dm_uffd_poison(struct dm_range pages)
{
    struct uffdio_zeropage poison = {raw_range(pages), MODE_DONTWAKE, 0};

    return change_pages(IOCTL_POISON, &poison, &poison.zeropage);
}

void dm_uffd_wake(struct dm_range pages)
{
    struct uffdio_range range = raw_range(pages);

    /* The kernel has no reason to refuse, and a thread left asleep would hang. */
    while (dm_sys(ioctl, uffd.fd, UFFDIO_WAKE, &range) < 0)
        dm_sleep(DM_MILLISECOND);
}
