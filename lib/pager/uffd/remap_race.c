#include "pager/uffd/uffd.h"

#include "os/memory.h"
#include "os/pagemap.h"
#include "os/sys.h"
#include "pager/core/core.h"
#include "space/extent.h"
#include "space/image.h"

#define EVENT_WAIT (250 * DM_MILLISECOND)

struct dm_remap_race dm_remap_race_expect(struct dm_range pages)
{
    return (struct dm_remap_race){.pages = pages, .had_any = dm_pages_mapped_end(pages) > 0};
}

static bool covers(struct dm_range range, struct dm_range pages)
{
    return range.start <= pages.start && pages.end <= range.end;
}

/* Whether the memory on record has gone in a way that shows that it was there for the move. */
static bool left_afterwards(const struct dm_remap_race *race, const struct dm_message *event)
{
    struct dm_range pages = race->pages;

    if (!dm_memory_is_mapped(pages))
        return true;
    return event->kind == DM_MESSAGE_REMAP && covers(event->range, pages) && race->had_any &&
           dm_pages_mapped_end(dm_shifted(pages, event->to + (pages.start - event->range.start))) ==
               0;
}

/* A second move of the same memory began after the first had been read, which is too late. */
static bool came_without_pages(struct dm_range pages, const struct dm_message *event)
{
    return covers(dm_message_target(event), pages) && !dm_inbox_has_move_to(event->range) &&
           dm_pages_mapped_end(pages) == 0;
}

void dm_remap_race_hear(struct dm_remap_race *race, const struct dm_message *message)
{
    bool vacates = message->kind == DM_MESSAGE_UNMAP || message->kind == DM_MESSAGE_REMAP;

    if (vacates && !race->vacated && dm_overlap(message->range, race->pages)) {
        race->vacated = true;
        race->ruled_out = left_afterwards(race, message);
    }
    if (race->newcomer == 0 && came_without_pages(race->pages, message))
        race->newcomer = message->range.start + (race->pages.start - message->to);
    dm_inbox_keep(message);
    dm_wake_by(0);
}

void dm_remap_race_hear_out(struct dm_remap_race *race)
{
    struct dm_message message;

    for (uint64_t until = dm_now() + EVENT_WAIT;
         !race->ruled_out && dm_uffd_events_are_due() && dm_now() < until;) {
        if (dm_uffd_read(&message))
            dm_remap_race_hear(race, &message);
        else
            dm_uffd_await_message();
    }
}

static bool give_run(struct dm_range run, struct dm_ram taken, size_t offset)
{
    bool any = false;

    dm_space_cut(run);
    for (struct dm_range rest = run; rest.start < rest.end;) {
        struct dm_extent *extent = dm_tree_next(&dm_space.extents, NULL, rest);

        if (extent == NULL)
            break;
        if (extent->place == DM_PARTIAL)
            (void)dm_extent_split_at_run(extent, extent->missing);
        rest.start = extent->node.end;
        if (extent->place != DM_PRESENT)
            continue;
        dm_image_leave(extent);
        dm_extent_mark_dirty(extent);
        extent->lock_tried = extent->mlocked = false;
        dm_extent_note_isolated(extent,
                                dm_ram_part(taken, offset + (extent->node.start - run.start)),
                                dm_extent_size(extent));
        (void)dm_extent_want(extent, extent->missing, DM_URGENT);
        any = true;
    }
    return any;
}

/* Holes stay where they are. Returns false if the newcomer had none of these pages in place. */
static bool give(uintptr_t newcomer, struct dm_ram taken, struct dm_range all)
{
    struct dm_survey survey;
    bool sure = dm_survey_take(&survey, all) == 0 && survey.sure;
    struct dm_range hole = {0, 0};
    bool any = false;

    for (uintptr_t at = all.start; at < all.end; at = hole.end) {
        if (!sure || !dm_survey_next_hole(&survey, &hole))
            hole = (struct dm_range){all.end, all.end};
        struct dm_range run = {newcomer + (at - all.start), newcomer + (hole.start - all.start)};
        any |= run.start < run.end && give_run(run, taken, at - all.start);
    }
    return any;
}

bool dm_remap_race_mend(const struct dm_remap_race *race, struct dm_ram *taken)
{
    struct dm_range all = dm_shifted(race->pages, taken->address);

    if (race->ruled_out || race->newcomer == 0)
        return false;
    if (!give(race->newcomer, *taken, all) && !dm_pages_are_surely_gone(all))
        return false;
    dm_ram_release(taken, 0, false);
    return true;
}
