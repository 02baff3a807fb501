#include "store/runs.h"

#include "os/records.h"

void dm_runs_add(struct dm_tree *runs, struct dm_range run)
{
    struct dm_range touching = {dm_less(run.start, 1), run.end + 1};

    for (struct dm_node *node; (node = dm_tree_next(runs, NULL, touching)) != NULL;) {
        run = (struct dm_range){dm_min(run.start, node->start), dm_max(run.end, node->end)};
        dm_tree_remove(runs, node);
        DM_DELETE(node);
    }
    dm_tree_insert(runs, DM_NEW(struct dm_node), run);
}

uint64_t dm_runs_take(struct dm_tree *runs, struct dm_node *node, size_t size)
{
    uint64_t start = node->start;

    if (dm_node_size(node) > size) {
        dm_tree_move(runs, node, (struct dm_range){start + size, node->end});
    } else {
        dm_tree_remove(runs, node);
        DM_DELETE(node);
    }
    return start;
}

void dm_runs_clear(struct dm_tree *runs)
{
    while (runs->root != NULL)
        (void)dm_runs_take(runs, runs->root, SIZE_MAX);
}
