#include "pager/core/core.h"

#include "os/io.h"
#include "os/memory.h"
#include "os/records.h"
#include "os/sys.h"
#include "space/residency.h"

/* Spares are outside the working set, so they stay small beside it, and beside what is stored. */
#define SHARE_OF_LIMIT 8
#define SHARE_OF_STORED 32

static struct {
    struct dm_job job;
    size_t count;
    struct dm_ram pages[DM_SPARES_MAX];
} batch;

void dm_hugepage_pool_init(void)
{
    batch.count = 0;
}

static void end_batch(bool intact)
{
    dm_frames_expect(0);
    while (batch.count > 0)
        dm_ram_release(&batch.pages[--batch.count], DM_WINDOW, intact);
}

void dm_hugepage_pool_abandon(void)
{
    end_batch(false);
}

/* If it fails, the read asks for the page again. */
static void clear_pages(struct dm_job *job)
{
    (void)job;
    for (size_t i = 0; i < batch.count; i++)
        (void)dm_sys(madvise, batch.pages[i].address, DM_WINDOW, DM_MADV_POPULATE_WRITE);
}

static void shelve(struct dm_job *job)
{
    (void)job;
    end_batch(true);
}

bool dm_hugepage_pool_fill(size_t wanted)
{
    if (batch.count != 0 || wanted <= dm_frames_spare() || dm_io_thread_count() == 0)
        return batch.count != 0;

    size_t most =
        dm_min(dm_budget_limit(&dm_pager.budget) / SHARE_OF_LIMIT / DM_WINDOW, DM_SPARES_MAX);
    for (; dm_frames_spare() + batch.count < dm_min(wanted, most); batch.count++) {
        batch.pages[batch.count] = dm_ram_take_empty(DM_FRAME_HUGE, DM_WINDOW);
        if (batch.pages[batch.count].frame == NULL)
            break;
    }
    if (batch.count == 0)
        return false;
    dm_frames_expect(batch.count);
    batch.job = (struct dm_job){.run = clear_pages, .finish = shelve};
    dm_io_compute(&batch.job, DM_IO_LONG, true);
    return true;
}

/* With one, the next load's first read starts at once. */
static size_t worth_keeping(void)
{
    return dm_space_sum(DM_ALL_POOLS, DM_STORED, DM_STORED) >= SHARE_OF_STORED * DM_WINDOW;
}

void dm_hugepage_pool_trim(void)
{
    dm_frames_trim(worth_keeping());
    dm_frames_undo_mlockall();
    dm_records_trim(false);
}

bool dm_hugepage_pool_can_trim(void)
{
    return dm_frames_spare() > worth_keeping();
}
