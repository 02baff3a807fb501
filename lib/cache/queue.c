#include "cache/queue.h"

static void put(struct dm_queued **link, struct dm_queued *node)
{
    *link = node;
    if (node != NULL)
        node->link = link;
}

/* Joins two trees. The `sibling` and `link` of the root that results are the caller's to set. */
static struct dm_queued *meld(struct dm_queued *a, struct dm_queued *b)
{
    if (a == NULL || b == NULL)
        return a != NULL ? a : b;
    struct dm_queued *root = b->key < a->key ? b : a;
    struct dm_queued *under = root == a ? b : a;
    put(&under->sibling, root->child);
    put(&root->child, under);
    return root;
}

/* In pairs from the left, then all from the right: that is what keeps the trees shallow. */
static struct dm_queued *meld_siblings(struct dm_queued *first)
{
    struct dm_queued *pairs = NULL;
    struct dm_queued *root = NULL;

    while (first != NULL) {
        struct dm_queued *second = first->sibling;
        struct dm_queued *rest = second != NULL ? second->sibling : NULL;
        struct dm_queued *pair = meld(first, second);
        pair->sibling = pairs;
        pairs = pair;
        first = rest;
    }
    while (pairs != NULL) {
        struct dm_queued *rest = pairs->sibling;
        root = meld(root, pairs);
        pairs = rest;
    }
    return root;
}

void dm_queue_insert(struct dm_queued **queue, struct dm_queued *node, int64_t key)
{
    *node = (struct dm_queued){.key = key};
    put(queue, meld(*queue, node));
}

void dm_queue_remove(struct dm_queued *node)
{
    if (node->link == NULL)
        return;
    struct dm_queued *heir = meld_siblings(node->child);
    if (heir != NULL)
        put(&heir->sibling, node->sibling);
    put(node->link, heir != NULL ? heir : node->sibling);
    node->link = NULL;
}
