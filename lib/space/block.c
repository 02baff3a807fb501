#include "space/block.h"

#include "os/records.h"
#include "os/sys.h"

static void place(struct dm_block *block, struct dm_range bytes)
{
    dm_tree_insert(&dm_space.blocks, &block->node, bytes);
    dm_tree_insert(&block->group->blocks, &block->in_group, bytes);
}

static void displace(struct dm_block *block)
{
    dm_tree_remove(&dm_space.blocks, &block->node);
    dm_tree_remove(&block->group->blocks, &block->in_group);
}

struct dm_block *dm_block_next(const struct dm_group *group, const struct dm_block *after,
                               struct dm_range bytes)
{
    struct dm_node *node =
        dm_tree_next(&group->blocks, after != NULL ? &after->in_group : NULL, bytes);

    return node != NULL ? DM_OWNER(node, struct dm_block, in_group) : NULL;
}

struct dm_block *dm_block_new(struct dm_group *group, struct dm_range bytes)
{
    if (dm_block_next(group, NULL, bytes) != NULL)
        return NULL;

    struct dm_block *block = DM_NEW(struct dm_block);
    *block = (struct dm_block){.group = group, .name = bytes.start, .base = group->references};
    place(block, bytes);
    return block;
}

uint64_t dm_block_references(const struct dm_block *block)
{
    return block->group->references - block->base;
}

void dm_block_free(struct dm_block *block)
{
    displace(block);
    /* A block that is in other groups too keeps the references that it gained in this one. */
    DM_TREE_EACH(twin, &dm_space.blocks, dm_point(block->node.start), struct dm_block) {
        if (twin->node.start == block->node.start && twin->node.end == block->node.end) {
            twin->base -= dm_block_references(block);
            break;
        }
    }
    DM_DELETE(block);
}

struct dm_range dm_block_pages(const struct dm_block *block)
{
    struct dm_range run = dm_node_range(&block->node);
    struct dm_range around = dm_pages_around(run, dm_page());
    const struct dm_block *other;

    while (run.start > around.start &&
           (other = dm_block_next(block->group, NULL, dm_point(run.start - 1))) != NULL)
        run.start = other->node.start;
    while (run.end < around.end &&
           (other = dm_block_next(block->group, NULL, dm_point(run.end))) != NULL)
        run.end = other->node.end;
    run = dm_common(run, around);
    return (struct dm_range){dm_round_up(run.start, dm_page()), dm_round_down(run.end, dm_page())};
}

static void cut_at(uintptr_t address)
{
    DM_TREE_EACH(block, &dm_space.blocks, dm_point(address), struct dm_block) {
        struct dm_range whole = dm_node_range(&block->node);
        if (whole.start == address)
            break;

        struct dm_block *tail = DM_NEW(struct dm_block);
        displace(block);
        *tail = *block;
        place(block, (struct dm_range){whole.start, address});
        place(tail, (struct dm_range){address, whole.end});
        block->group->cut_blocks |= !block->chunk;
    }
}

void dm_blocks_cut(struct dm_range bytes)
{
    cut_at(bytes.start);
    cut_at(bytes.end);
}

void dm_block_move(struct dm_block *block, uintptr_t address)
{
    size_t size = dm_node_size(&block->node);

    displace(block);
    block->name += address - block->node.start;
    place(block, (struct dm_range){address, address + size});
}
