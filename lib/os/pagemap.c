#include "os/pagemap.h"

#include "os/memory.h"
#include "os/sys.h"

#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/sysinfo.h>

#define PRESENT_OR_SWAPPED (UINT64_C(3) << 62)
#define GUARD_REGION (UINT64_C(1) << 58)

/* PAGEMAP_SCAN, from Linux 6.7. */
struct scan {
    uint64_t size, flags, start, end, walk_end, runs, run_count, max_pages;
    uint64_t inverted, all_of, any_of, returned;
};
#define IOCTL_SCAN _IOWR('f', 16, struct scan)
#define SCAN_HUGE 0x40

static int kept = -1;
static bool has_guards;

static int open_pagemap(void)
{
    return dm_proc_open("thread-self/pagemap", O_RDONLY);
}

long dm_pagemap_open(void)
{
    struct dm_survey survey;
    uintptr_t page = dm_round_down((uintptr_t)&survey, dm_page());

    kept = open_pagemap();
    has_guards = dm_sys(madvise, page, 0, DM_MADV_GUARD_INSTALL) == 0;

    long result = dm_survey_take_quickly(&survey, (struct dm_range){page, page + dm_page()});

    return result == -EPERM || result == -ENOSYS ? result : 0;
}

void dm_pagemap_forget(void)
{
    kept = -1;
}

/* 1 if it is, 0 if not, or a negative errno. */
static long scan_for_huge(uintptr_t window)
{
    uint64_t run[3];
    struct scan scan = {.size = sizeof scan,
                        .start = window,
                        .end = window + dm_page(),
                        .runs = (uintptr_t)run,
                        .run_count = 1,
                        .all_of = SCAN_HUGE};

    return kept >= 0 ? dm_sys(ioctl, kept, IOCTL_SCAN, &scan) : -EBADF;
}

bool dm_pagemap_is_huge(uintptr_t window)
{
    return scan_for_huge(window) == 1;
}

bool dm_pagemap_may_be_huge(uintptr_t window)
{
    long result = scan_for_huge(window);

    return result != 0 && result != -ENOTTY;
}

static size_t page_count(const struct dm_survey *survey)
{
    return (survey->pages.end - survey->pages.start) / dm_page();
}

static bool read_entries(struct dm_range pages, uint64_t entries[DM_WINDOW_PAGES])
{
    size_t size = (pages.end - pages.start) / dm_page() * sizeof *entries;
    size_t offset = pages.start / dm_page() * sizeof *entries;
    int fd = kept >= 0 ? kept : open_pagemap();
    bool all_read = fd >= 0 && dm_sys(pread64, fd, entries, size, offset) == (long)size;

    if (fd != kept)
        dm_close(&fd);
    return all_read;
}

static bool ask_pagemap(struct dm_survey *survey)
{
    uint64_t entries[DM_WINDOW_PAGES];

    if (!read_entries(survey->pages, entries))
        return false;
    for (size_t i = 0; i < page_count(survey); i++)
        survey->mapped[i] = (entries[i] & PRESENT_OR_SWAPPED) != 0;
    return true;
}

/* It does not see the shared zero page, which is as good as a hole. */
static long ask_move_pages(struct dm_survey *survey)
{
    uintptr_t pages[DM_WINDOW_PAGES];
    int nodes[DM_WINDOW_PAGES];

    for (size_t i = 0; i < page_count(survey); i++)
        pages[i] = survey->pages.start + i * dm_page();

    long result = dm_sys(move_pages, 0, page_count(survey), pages, 0, nodes, 0);

    for (size_t i = 0; result == 0 && i < page_count(survey); i++)
        survey->mapped[i] = nodes[i] >= 0;
    return result;
}

static long ask_mincore(struct dm_survey *survey)
{
    long result = dm_sys(mincore, survey->pages.start, survey->pages.end - survey->pages.start,
                         survey->mapped);

    for (size_t i = 0; i < page_count(survey); i++)
        survey->mapped[i] = result == 0 && (survey->mapped[i] & 1) != 0;
    return result;
}

/* A filter that refuses move_pages with an error, as a container's does, allows mincore. */
long dm_survey_take_quickly(struct dm_survey *survey, struct dm_range pages)
{
    bool filtered = dm_sys_is_filtered();

    survey->pages = pages;
    survey->sure = filtered && dm_memory_is_mapped(pages) && ask_pagemap(survey);
    if (survey->sure)
        return 0;

    long result = filtered ? ask_move_pages(survey) : -ENOSYS;

    if (result == 0 && !dm_memory_is_mapped(pages))
        result = -ENOMEM;
    if (result == -ENOSYS || result == -EPERM)
        result = ask_mincore(survey);
    if (result < 0)
        memset(survey->mapped, 0, page_count(survey));
    survey->sure = memchr(survey->mapped, 0, page_count(survey)) == NULL;
    return result;
}

static bool machine_has_no_swap(void)
{
    struct sysinfo machine = {0};

    return dm_sys(sysinfo, &machine) == 0 && machine.totalswap == 0;
}

long dm_survey_take(struct dm_survey *survey, struct dm_range pages)
{
    long result = dm_survey_take_quickly(survey, pages);

    if (result == 0 && !survey->sure)
        survey->sure = ask_pagemap(survey) || machine_has_no_swap();
    return result;
}

struct dm_bitmap dm_survey_pages(const struct dm_survey *survey)
{
    struct dm_bitmap pages = DM_NO_PAGES;

    for (size_t i = 0; i < page_count(survey); i++)
        pages.words[i / 64] |= (uint64_t)survey->mapped[i] << i % 64;
    return pages;
}

bool dm_survey_has(const struct dm_survey *survey, uintptr_t page)
{
    return survey->mapped[(page - survey->pages.start) / dm_page()] != 0;
}

/* Where the run of pages ends that starts at `page`, and whose pages are all mapped, or all not. */
static uintptr_t run_end(const struct dm_survey *survey, uintptr_t page, bool mapped)
{
    size_t first = (page - survey->pages.start) / dm_page();
    const unsigned char *other =
        memchr(survey->mapped + first, !mapped, page_count(survey) - first);

    return other == NULL ? survey->pages.end
                         : survey->pages.start + (size_t)(other - survey->mapped) * dm_page();
}

bool dm_survey_next_hole(const struct dm_survey *survey, struct dm_range *hole)
{
    hole->start = run_end(survey, dm_max(hole->end, survey->pages.start), true);
    hole->end = run_end(survey, hole->start, false);
    return hole->start < hole->end;
}

static size_t mapped_end(const struct dm_survey *survey)
{
    const unsigned char *last = memrchr(survey->mapped, 1, page_count(survey));

    return last == NULL ? 0 : (size_t)(last + 1 - survey->mapped) * dm_page();
}

long dm_pages_mapped_end(struct dm_range pages)
{
    struct dm_survey survey;
    long result = dm_survey_take(&survey, pages);

    return result < 0 ? result : (long)mapped_end(&survey);
}

bool dm_pages_are_surely_gone(struct dm_range pages)
{
    struct dm_survey survey;

    return dm_survey_take(&survey, pages) == 0 && survey.sure && mapped_end(&survey) == 0;
}

struct dm_bitmap dm_pages_guarded(struct dm_range pages)
{
    uint64_t entries[DM_WINDOW_PAGES];
    struct dm_bitmap guarded = DM_NO_PAGES;

    if (!has_guards || kept < 0 || !read_entries(pages, entries))
        return guarded;
    for (size_t i = 0; i < (pages.end - pages.start) / dm_page(); i++) {
        if (entries[i] & GUARD_REGION)
            dm_bitmap_add(&guarded, i);
    }
    return guarded;
}
