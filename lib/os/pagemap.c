#include "os/pagemap.h"

#include "os/sys.h"

#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/sysinfo.h>

#define PRESENT_OR_SWAPPED (UINT64_C(3) << 62)

/* PAGEMAP_SCAN, from Linux 6.7. */
struct scan {
    uint64_t size, flags, start, end, walk_end, runs, run_count, max_pages;
    uint64_t inverted, all_of, any_of, returned;
};
#define IOCTL_SCAN _IOWR('f', 16, struct scan)
#define SCAN_HUGE 0x40

static int kept = -1;

static int open_pagemap(void)
{
    return dm_proc_open("thread-self/pagemap", O_RDONLY);
}

long dm_pagemap_open(void)
{
    unsigned char resident;
    long result = dm_sys(mincore, dm_round_down((uintptr_t)&resident, dm_page()), 1, &resident);

    kept = open_pagemap();
    return result == -EPERM || result == -ENOSYS ? result : 0;
}

void dm_pagemap_forget(void)
{
    kept = -1;
}

bool dm_pagemap_is_huge(uintptr_t window)
{
    uint64_t run[3];
    struct scan scan = {.size = sizeof scan,
                        .start = window,
                        .end = window + dm_page(),
                        .runs = (uintptr_t)run,
                        .run_count = 1,
                        .all_of = SCAN_HUGE};

    return kept >= 0 && dm_sys(ioctl, kept, IOCTL_SCAN, &scan) == 1;
}

static size_t page_count(const struct dm_survey *survey)
{
    return (survey->pages.end - survey->pages.start) / dm_page();
}

long dm_survey_take_quickly(struct dm_survey *survey, struct dm_range pages)
{
    survey->pages = pages;

    long result = dm_sys(mincore, pages.start, pages.end - pages.start, survey->mapped);
    for (size_t i = 0; i < page_count(survey); i++)
        survey->mapped[i] = result == 0 && (survey->mapped[i] & 1) != 0;
    survey->sure = memchr(survey->mapped, 0, page_count(survey)) == NULL;
    return result;
}

static bool add_swapped(struct dm_survey *survey)
{
    uint64_t entries[DM_WINDOW_PAGES];
    size_t size = page_count(survey) * sizeof *entries;
    size_t offset = survey->pages.start / dm_page() * sizeof *entries;
    int fd = kept >= 0 ? kept : open_pagemap();
    bool all_read = fd >= 0 && dm_sys(pread64, fd, entries, size, offset) == (long)size;

    if (fd != kept)
        dm_close(&fd);
    for (size_t i = 0; all_read && i < page_count(survey); i++)
        survey->mapped[i] |= (entries[i] & PRESENT_OR_SWAPPED) != 0;
    return all_read;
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
        survey->sure = add_swapped(survey) || machine_has_no_swap();
    return result;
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
