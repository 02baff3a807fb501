/* An AVL tree. Its height is below 1.45 log2(n), which bounds the recursion. */
#include "base/tree.h"

static int height(const struct dm_node *node)
{
    return node != NULL ? node->height : 0;
}

/* Nodes with one start are ordered by their own addresses, so each has one place. */
static bool follows(const struct dm_node *a, const struct dm_node *b)
{
    return a->start != b->start ? a->start > b->start : (uintptr_t)a > (uintptr_t)b;
}

static void summarise(struct dm_node *node)
{
    node->height = 1;
    node->max_end = node->end;
    node->max_size = dm_node_size(node);
    for (int side = 0; side < 2; side++) {
        const struct dm_node *child = node->child[side];
        if (child == NULL)
            continue;
        if (child->height >= node->height)
            node->height = child->height + 1;
        node->max_end = dm_max(node->max_end, child->max_end);
        node->max_size = dm_max(node->max_size, child->max_size);
    }
}

/* Lifts the child on `side` into the node's place. */
static struct dm_node *rotate(struct dm_node *node, int side)
{
    struct dm_node *top = node->child[side];

    node->child[side] = top->child[!side];
    top->child[!side] = node;
    summarise(node);
    summarise(top);
    return top;
}

static struct dm_node *rebalance(struct dm_node *node)
{
    int side = height(node->child[1]) > height(node->child[0]);
    struct dm_node *tall = node->child[side];

    if (tall == NULL || tall->height - height(node->child[!side]) < 2) {
        summarise(node);
        return node;
    }
    if (tall->child[!side] != NULL && tall->child[!side]->height > height(tall->child[side]))
        node->child[side] = rotate(tall, !side);
    return rotate(node, side);
}

static struct dm_node *with(struct dm_node *root, struct dm_node *node)
{
    if (root == NULL)
        return node;
    int side = follows(node, root);
    root->child[side] = with(root->child[side], node);
    return rebalance(root);
}

static struct dm_node *without(struct dm_node *root, const struct dm_node *node)
{
    if (root == NULL)
        return NULL;
    if (root != node) {
        int side = follows(node, root);
        root->child[side] = without(root->child[side], node);
        return rebalance(root);
    }
    if (root->child[1] == NULL)
        return root->child[0];

    struct dm_node *heir = root->child[1];
    while (heir->child[0] != NULL)
        heir = heir->child[0];
    heir->child[1] = without(root->child[1], heir);
    heir->child[0] = root->child[0];
    return rebalance(heir);
}

void dm_tree_insert(struct dm_tree *tree, struct dm_node *node, struct dm_range range)
{
    *node = (struct dm_node){.start = range.start, .end = range.end};
    summarise(node);
    tree->root = with(tree->root, node);
    tree->count++;
}

void dm_tree_remove(struct dm_tree *tree, struct dm_node *node)
{
    tree->root = without(tree->root, node);
    tree->count--;
}

void dm_tree_move(struct dm_tree *tree, struct dm_node *node, struct dm_range range)
{
    dm_tree_remove(tree, node);
    dm_tree_insert(tree, node, range);
}

static struct dm_node *search(struct dm_node *node, const struct dm_node *after,
                              struct dm_range range)
{
    for (; node != NULL && node->max_end > range.start; node = node->child[1]) {
        if (after != NULL && !follows(node, after))
            continue;
        struct dm_node *found = search(node->child[0], after, range);
        if (found != NULL || node->start >= range.end)
            return found;
        if (node->end > range.start)
            return node;
    }
    return NULL;
}

void *dm_tree_next(const struct dm_tree *tree, const struct dm_node *after, struct dm_range range)
{
    return range.start < range.end ? search(tree->root, after, range) : NULL;
}

void *dm_tree_fit(const struct dm_tree *tree, size_t size)
{
    struct dm_node *node = tree->root;

    while (node != NULL && node->max_size >= size) {
        if (node->child[0] != NULL && node->child[0]->max_size >= size)
            node = node->child[0];
        else if (dm_node_size(node) >= size)
            return node;
        else
            node = node->child[1];
    }
    return NULL;
}
