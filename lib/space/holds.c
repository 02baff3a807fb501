#include "space/holds.h"

#include "os/records.h"
#include "space/extent.h"
#include "space/residency.h"

/* Runs do not overlap. */
struct run {
    struct dm_node node;
    uint64_t holds;
};

static void new_run(struct dm_range pages, uint64_t holds)
{
    struct run *run = DM_NEW(struct run);

    run->holds = holds;
    dm_tree_insert(&dm_space.holds, &run->node, pages);
}

static void free_run(struct run *run)
{
    dm_tree_remove(&dm_space.holds, &run->node);
    DM_DELETE(run);
}

static void cut_at(uintptr_t address)
{
    struct run *run = dm_tree_at(&dm_space.holds, address);

    if (run == NULL || run->node.start == address)
        return;
    struct dm_range whole = dm_node_range(&run->node);
    dm_tree_move(&dm_space.holds, &run->node, (struct dm_range){whole.start, address});
    new_run((struct dm_range){address, whole.end}, run->holds);
}

static void cut(struct dm_range pages)
{
    cut_at(pages.start);
    cut_at(pages.end);
}

bool dm_holds_overlap(struct dm_range pages)
{
    return dm_tree_next(&dm_space.holds, NULL, pages) != NULL;
}

static void update_pins(struct dm_range pages)
{
    DM_TREE_EACH(extent, &dm_space.extents, pages, struct dm_extent) {
        bool held = dm_holds_overlap(dm_extent_range(extent));
        if (held != dm_extent_is_pinned(extent, DM_PIN_HELD)) {
            dm_extent_pin(extent, DM_PIN_HELD, held);
            dm_extent_changed(extent);
        }
    }
}

void dm_holds_apply(struct dm_range pages)
{
    /* Only the windows that are held must come in. */
    DM_TREE_EACH(run, &dm_space.holds, pages, struct run)
        dm_space_cut_absent(dm_node_range(&run->node), DM_WINDOW);
    update_pins(pages);
}

void dm_holds_add(struct dm_range pages)
{
    uintptr_t covered = pages.start;

    cut(pages);
    DM_TREE_EACH(run, &dm_space.holds, pages, struct run) {
        if (covered < run->node.start)
            new_run((struct dm_range){covered, run->node.start}, 1);
        run->holds++;
        covered = run->node.end;
    }
    if (covered < pages.end)
        new_run((struct dm_range){covered, pages.end}, 1);
    dm_holds_apply(pages);
}

bool dm_holds_remove(struct dm_range pages)
{
    for (uintptr_t covered = pages.start; covered < pages.end;) {
        const struct run *run = dm_tree_at(&dm_space.holds, covered);
        if (run == NULL)
            return false;
        covered = run->node.end;
    }
    cut(pages);
    DM_TREE_EACH(run, &dm_space.holds, pages, struct run) {
        if (--run->holds == 0)
            free_run(run);
    }
    update_pins(pages);
    return true;
}

void dm_holds_carry(struct dm_range pages, uintptr_t to)
{
    cut(pages);
    DM_TREE_EACH(run, &dm_space.holds, pages, struct run) {
        uintptr_t start = to + (run->node.start - pages.start);
        if (to != 0)
            new_run((struct dm_range){start, start + dm_node_size(&run->node)}, run->holds);
        free_run(run);
    }
    update_pins(pages);
    if (to != 0)
        update_pins(dm_shifted(pages, to));
}
