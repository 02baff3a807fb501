#include "pager/calls/calls.h"

#include "os/pagemap.h"
#include "os/sys.h"
#include "os/uffd.h"
#include "pager/core/core.h"
#include "pager/reclaim/reclaim.h"
#include "pager/uffd/uffd.h"
#include "space/block.h"
#include "space/extent.h"
#include "space/group.h"
#include "space/holds.h"
#include "space/residency.h"

#include <sys/mman.h>

struct join {
    struct dm_task task;
    dmem_group group;
    unsigned flags;
    const struct dm_validated *validated;
    bool joined;
    struct dm_reclaim_wait reclaim_wait;
};

void dm_group_add_extent(struct dm_group *group, struct dm_extent *extent)
{
    struct dm_member *member = dm_member_new(group, extent);
    struct dm_group *keeper = dm_map_group(extent);

    if (keeper != NULL && dm_member_find(keeper, extent) != NULL)
        dm_member_free(dm_member_find(keeper, extent));
    dm_extent_pin(extent, DM_PIN_RELEASING, false);
    dm_extent_changed(extent);
    if (dm_extent_has_mapped(extent) && !group->evicting) {
        dm_unit_use(dm_member_unit(member));
        dm_reclaim_note_growth();
    }
}

static struct dm_range window_from(uintptr_t start, uintptr_t end)
{
    return (struct dm_range){start, dm_min(dm_round_up(start + 1, DM_WINDOW), end)};
}

/* A source's pages are all there. If the survey fails, to assume too many loses nothing. */
static struct dm_bitmap mapped_in(struct dm_range window, const struct dm_piece *piece)
{
    struct dm_survey survey;

    if (piece->source != NULL || dm_survey_take(&survey, window) < 0)
        return dm_bitmap_range(0, (window.end - window.start) / dm_page());
    return dm_survey_pages(&survey);
}

/* Windows that have no page mapped are left ABSENT, in one extent, and cost nothing. */
static void make_extents(struct dm_group *group, const struct dm_piece *piece,
                         struct dm_range pages)
{
    unsigned pool = piece->protection & PROT_EXEC ? DMEM_POOL_CODE : DMEM_POOL_DATA;

    if (piece->protection != (PROT_READ | PROT_WRITE) && !dm_pager.settings.unmodified)
        (void)dm_need_threads(DM_THREAD_REMAP);
    for (uintptr_t start = pages.start, end; start < pages.end; start = end) {
        struct dm_bitmap mapped = mapped_in(window_from(start, pages.end), piece);
        bool present = dm_bitmap_any(mapped);

        end = window_from(start, pages.end).end;
        while (!present && end < pages.end && dm_pages_mapped_end(window_from(end, pages.end)) == 0)
            end = window_from(end, pages.end).end;

        struct dm_extent *extent = dm_extent_new((struct dm_range){start, end}, pool);

        extent->maybe_mapped = !present;
        extent->pmd = present ? DM_PMD_TABLE : DM_PMD_NONE;
        extent->file_born = piece->file_born;
        extent->large = true;
        if (piece->source != NULL) {
            extent->source = piece->source;
            extent->source->users++;
            extent->source_offset = piece->source_offset + (start - piece->pages.start);
            extent->diverged = true;
        }
        dm_extent_set_pages(extent, mapped, DM_NO_PAGES);
        dm_group_add_extent(group, extent);
    }
}

static dmem_result take_over(struct dm_group *group, const struct dm_piece *piece,
                             struct dm_range pages, struct dm_error *error)
{
    bool adjoins = dm_extent_at(pages.start - 1) != NULL || dm_extent_at(pages.end) != NULL;

    if (!adjoins && !dm_mappings_take(2))
        return dm_mappings_refuse(error);

    long result = dm_uffd_register(pages);
    if (result == -ENOMEM)
        return dm_mappings_refuse(error);
    if (result < 0)
        return dm_forbid(error, pages.start,
                         result == -EBUSY ? "another userfaultfd has it" : dm_errno_text(result));
    /* Filling an extent touches parts that mprotect has split off and the program has not used. */
    if (piece->whole)
        dm_uffd_anchor(pages.start);
    make_extents(group, piece, pages);
    return DMEM_OK;
}

void dm_group_add_pages(struct dm_group *group, struct dm_range pages)
{
    make_extents(group, &(struct dm_piece){.pages = pages, .protection = PROT_READ | PROT_WRITE},
                 pages);
}

static dmem_result add_pages(struct dm_group *group, const struct dm_piece *piece,
                             struct dm_range pages, struct dm_error *error)
{
    dmem_result result = DMEM_OK;

    dm_space_cut(pages);
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        if (dm_member_find(group, extent) == NULL)
            dm_group_add_extent(group, extent);
    }
    for (struct dm_range rest = pages, gap; result == DMEM_OK && dm_space_next_gap(&rest, &gap);)
        result = take_over(group, piece, gap, error);
    dm_holds_apply(pages);
    return result;
}

/* `*piece` moves on through the pieces, as the blocks do. */
static dmem_result add_block(struct dm_group *group, const struct dm_validated *validated,
                             size_t index, size_t *piece, struct dm_error *error)
{
    struct dm_range pages = dm_block_pages(dm_block_new(group, validated->blocks[index]));
    dmem_result result = DMEM_OK;

    while (*piece < validated->piece_count && validated->pieces[*piece].pages.end <= pages.start)
        ++*piece;
    for (size_t i = *piece; result == DMEM_OK && i < validated->piece_count &&
                            validated->pieces[i].pages.start < pages.end;
         i++) {
        struct dm_range common = dm_common(pages, validated->pieces[i].pages);
        if (common.start < common.end)
            result = add_pages(group, &validated->pieces[i], common, error);
    }
    return result;
}

static dmem_result check_blocks(const struct dm_group *group, const struct dm_validated *validated,
                                struct dm_error *error)
{
    if (dm_space.blocks.count + validated->block_count > DMEM_BLOCKS_MAX)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "past the limit of %d blocks",
                       DMEM_BLOCKS_MAX);
    for (size_t i = 0; i < validated->block_count; i++) {
        const struct dm_block *other = dm_block_next(group, NULL, validated->blocks[i]);
        if (other != NULL)
            return dm_fail(error, DMEM_ERR_INVALID,
                           "the block at %p overlaps the group's block at %p",
                           (void *)validated->blocks[i].start, (void *)other->node.start);
    }
    for (size_t i = 0; i < validated->piece_count; i++) {
        if (validated->pieces[i].own && !dm_space_covers(validated->pieces[i].pages))
            return dm_forbid(error, validated->pieces[i].pages.start,
                             "it is not mapped, or is part of the DirectMemory runtime");
    }
    return DMEM_OK;
}

static dmem_result add_blocks(struct dm_group *group, const struct dm_validated *validated,
                              struct dm_error *error)
{
    dmem_result result = check_blocks(group, validated, error);
    size_t added = 0;

    for (size_t piece = 0; result == DMEM_OK && added < validated->block_count; added++)
        result = add_block(group, validated, added, &piece, error);
    dm_locks_group_changed(group);
    if (result == DMEM_OK)
        result = dm_locks_check_allowance(group, error);
    while (result != DMEM_OK && added > 0)
        dm_block_remove(dm_block_next(group, NULL, validated->blocks[--added]));
    if (result != DMEM_OK)
        dm_locks_group_changed(group);
    return result;
}

static size_t extents_needed(const struct dm_validated *validated)
{
    size_t count = validated->block_count;

    for (size_t i = 0; i < validated->piece_count; i++)
        count +=
            3 + (validated->pieces[i].pages.end - validated->pieces[i].pages.start) / DM_WINDOW;
    return count;
}

static struct dm_group *create(struct join *join)
{
    struct dm_error *error = join->task.error;

    if (dm_space.groups.count >= DMEM_GROUPS_MAX)
        join->task.result =
            dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "past the limit of %d groups", DMEM_GROUPS_MAX);
    else if (dm_pager.settings.unmodified)
        dm_store_expect(dm_pager.features);
    else
        join->task.result = dm_store_open(&dm_pager.features, error);
    return join->task.result == DMEM_OK ? dm_group_new(join->flags, false) : NULL;
}

static void preload(struct dm_group *group)
{
    if ((group->flags & DMEM_GROUP_PRELOAD) == 0 && group->unit.tier != DM_TIER_SOFT)
        return;
    if (!dm_group_fits(group, group->bytes[DM_UNTOUCHED]) || group->evicting)
        return;
    dm_group_set_piecewise(group, false);
    dm_unit_load(&group->unit, DM_URGENT, true);
}

static bool step_add(struct dm_task *task)
{
    struct join *join = DM_OWNER(task, struct join, task);
    struct dm_group *group = dm_group_find(join->group);

    if (join->joined)
        return (group == NULL || group->bytes[DM_COMING] == 0 || group->piecewise) &&
               dm_reclaim_wait_is_over(&join->reclaim_wait);
    /* The event of an munmap that came before the block was mapped may be unread. */
    if (join->validated->block_count != 0 && !dm_inbox_is_calm())
        return false;
    if (!dm_task_reserve(task, extents_needed(join->validated)))
        return true;
    group = join->group == 0 ? create(join) : dm_task_group(task, join->group);
    if (group == NULL)
        return true;
    task->result = add_blocks(group, join->validated, task->error);
    if (task->result != DMEM_OK && join->group == 0)
        dm_group_free(group);
    if (task->result != DMEM_OK)
        return true;
    join->group = group->node.start;
    join->joined = true;
    preload(group);
    return group->bytes[DM_COMING] == 0 && dm_reclaim_wait_is_over(&join->reclaim_wait);
}

static bool exists(dmem_group handle)
{
    sigset_t signals;

    dm_lock_sigsave(&signals);

    bool found = dm_group_find(handle) != NULL;

    dm_unlock_sigrestore(&signals);
    return found;
}

dmem_result dm_pager_add(dmem_group *group, unsigned flags, size_t count, const dmem_block *blocks,
                         struct dm_error *error)
{
    struct dm_validated validated;
    struct join join = {.group = *group, .flags = flags, .validated = &validated};

    if (*group != 0 && !exists(*group))
        return dm_no_group(error, *group);

    dmem_result result =
        dm_validate_and_call(&validated, count, blocks, &join.task, step_add, error);
    if (result == DMEM_OK)
        *group = join.group;
    return result;
}
