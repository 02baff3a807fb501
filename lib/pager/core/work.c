#include "pager/core/core.h"

#include "os/records.h"
#include "space/extent.h"
#include "space/image.h"
#include "space/residency.h"

static struct {
    struct dm_list all;
    size_t count;
} blocking;

void dm_work_init(void)
{
    dm_list_init(&blocking.all);
    blocking.count = 0;
}

struct dm_list *dm_work_list(void)
{
    return &blocking.all;
}

size_t dm_work_count(void)
{
    return blocking.count;
}

struct dm_work *dm_work_for_source(struct dm_source *source)
{
    struct dm_work *work = DM_NEW(struct dm_work);

    dm_list_init(&work->extents);
    dm_list_init(&work->images);
    dm_list_init(&work->link);
    dm_list_put_last(&blocking.all, &work->link);
    blocking.count++;
    work->source = source;
    if (source != NULL)
        source->users++;
    return work;
}

struct dm_work *dm_work_for(struct dm_extent *extent)
{
    struct dm_work *work = dm_work_for_source(extent->source);

    work->size = dm_extent_size(extent);
    work->offset = extent->source_offset;
    if (dm_extent_has_mapped(extent)) {
        work->data = extent->node.start;
        dm_extent_lend(extent, &work->extents);
    } else {
        work->data = extent->image->isolated->ram.address;
        dm_list_put_last(&work->images, &extent->image->link);
        dm_image_changed(extent->image);
    }
    return work;
}

static void end(struct dm_work *work)
{
    dm_extents_take_back(&work->extents);
    DM_LIST_EACH(image, &work->images, struct dm_image, link) {
        dm_list_unlink(&image->link);
        dm_image_changed(image);
    }
    dm_ram_release(&work->scratch, work->size, true);
    dm_source_release(work->source);
    dm_list_unlink(&work->link);
    blocking.count--;
    DM_DELETE(work);
}

static void run(struct dm_job *job)
{
    struct dm_work *work = DM_OWNER(job, struct dm_work, job);

    work->run(work);
}

static void finish(struct dm_job *job)
{
    struct dm_work *work = DM_OWNER(job, struct dm_work, job);

    if (work->conclude != NULL)
        work->conclude(work);
    end(work);
}

void dm_work_post(struct dm_work *work, void (*body)(struct dm_work *),
                  void (*conclude)(struct dm_work *))
{
    work->job.run = run;
    work->job.finish = finish;
    work->run = body;
    work->conclude = conclude;
    (void)dm_need_threads(DM_THREAD_BLOCKING);
    (void)dm_workers_post(&dm_pager.blocking, &work->job, false);
}

void dm_work_abandon(void)
{
    DM_LIST_EACH(work, &blocking.all, struct dm_work, link) {
        DM_LIST_EACH(extent, &work->extents, struct dm_extent, work)
            dm_extent_mark_dirty(extent);
        end(work);
    }
}
