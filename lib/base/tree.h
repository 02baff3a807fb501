/* An intrusive, balanced tree of ranges in order of their starts. Ranges may overlap. */
#ifndef DM_BASE_TREE_H
#define DM_BASE_TREE_H

#include "base/common.h"

struct dm_node {
    uintptr_t start, end; /* constant while it is in a tree */
    struct dm_node *child[2];
    uintptr_t max_end; /* of this subtree */
    size_t max_size;   /* of this subtree */
    int height;
};

struct dm_tree {
    struct dm_node *root;
    size_t count;
};

#define DM_EVERYWHERE ((struct dm_range){0, UINTPTR_MAX})

/*
 * Visits each `type`, whose first field is its node, that overlaps a range. The body may remove or
 * free the one that it is given, and no other. It does not visit those that the body inserts
 * between that one and the next.
 */
#define DM_TREE_EACH(item, tree, range, type)                                          \
    for (type *item = dm_tree_next(tree, NULL, range), *item##_next;                   \
         item != NULL && (item##_next = dm_tree_next(tree, &item->node, range), true); \
         item = item##_next)

void dm_tree_insert(struct dm_tree *tree, struct dm_node *node, struct dm_range range);
void dm_tree_remove(struct dm_tree *tree, struct dm_node *node);
void dm_tree_move(struct dm_tree *tree, struct dm_node *node, struct dm_range range);

/* The first node that overlaps `range` and follows `after`, if that is not null. */
void *dm_tree_next(const struct dm_tree *tree, const struct dm_node *after, struct dm_range range);

/* The first node of at least `size`. */
void *dm_tree_fit(const struct dm_tree *tree, size_t size);

static inline struct dm_range dm_point(uintptr_t point)
{
    return (struct dm_range){point, point + 1};
}

/* The first node that contains `point`. */
static inline void *dm_tree_at(const struct dm_tree *tree, uintptr_t point)
{
    return dm_tree_next(tree, NULL, dm_point(point));
}

static inline struct dm_range dm_node_range(const struct dm_node *node)
{
    return (struct dm_range){node->start, node->end};
}

static inline size_t dm_node_size(const struct dm_node *node)
{
    return node->end - node->start;
}

#endif
