#include "pager/chore.h"

#include "os/records.h"
#include "pager/loop.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/tally.h"

static struct {
    struct dm_list all;
    size_t count;
} chores;

void dm_chores_init(void)
{
    dm_list_init(&chores.all);
    chores.count = 0;
}

struct dm_list *dm_chores(void)
{
    return &chores.all;
}

size_t dm_chores_under_way(void)
{
    return chores.count;
}

struct dm_chore *dm_chore_for_source(struct dm_source *source)
{
    struct dm_chore *chore = DM_NEW(struct dm_chore);

    dm_list_init(&chore->extents);
    dm_list_init(&chore->images);
    dm_list_init(&chore->link);
    dm_list_put_last(&chores.all, &chore->link);
    chores.count++;
    chore->source = source;
    if (source != NULL)
        source->users++;
    return chore;
}

struct dm_chore *dm_chore_for(struct dm_extent *extent)
{
    struct dm_chore *chore = dm_chore_for_source(extent->source);

    chore->size = dm_extent_size(extent);
    chore->offset = extent->source_offset;
    if (extent->place == DM_PRESENT) {
        chore->data = extent->node.start;
        dm_extent_lend(extent, &chore->extents);
    } else {
        chore->data = extent->image->ram.address + extent->image_offset;
        dm_list_put_last(&chore->images, &extent->image->link);
        dm_image_changed(extent->image);
    }
    return chore;
}

static void end(struct dm_chore *chore)
{
    dm_extents_take_back(&chore->extents);
    DM_LIST_EACH(image, &chore->images, struct dm_image, link) {
        dm_list_unlink(&image->link);
        dm_image_changed(image);
    }
    dm_ram_release(&chore->scratch, chore->size, true);
    dm_source_release(chore->source);
    dm_list_unlink(&chore->link);
    chores.count--;
    DM_DELETE(chore);
}

static void run(struct dm_job *job)
{
    struct dm_chore *chore = DM_OWNER(job, struct dm_chore, job);

    chore->run(chore);
}

static void finish(struct dm_job *job)
{
    struct dm_chore *chore = DM_OWNER(job, struct dm_chore, job);

    if (chore->conclude != NULL)
        chore->conclude(chore);
    end(chore);
}

void dm_chore_post(struct dm_chore *chore, void (*work)(struct dm_chore *),
                   void (*conclude)(struct dm_chore *))
{
    chore->job.run = run;
    chore->job.finish = finish;
    chore->run = work;
    chore->conclude = conclude;
    dm_workers_post(&dm_pager.chores, &chore->job, false);
    if (!atomic_load(&dm_pager.crew_ready))
        dm_nudge();
}

void dm_chores_abandon(void)
{
    DM_LIST_EACH(chore, &chores.all, struct dm_chore, link) {
        DM_LIST_EACH(extent, &chore->extents, struct dm_extent, work)
            dm_extent_soil(extent);
        end(chore);
    }
}
