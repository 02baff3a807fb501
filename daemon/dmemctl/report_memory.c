#include "dmemctl/report_memory.h"

#include "common/text.h"
#include "dmemctl/commands.h"

#include <malloc.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MOST (512 * DM_MIB)

static size_t taken;

void *dm_report_take(size_t size)
{
    void *memory = taken + size <= MOST ? calloc(1, size) : NULL;

    if (memory == NULL) {
        dm_complain("the trace has too many groups at once for %s of memory",
                    dm_size_label(taken).text);
        _exit(DM_EXIT_FAILED);
    }
    taken += malloc_usable_size(memory);
    return memory;
}

void dm_report_give(void *memory)
{
    taken -= malloc_usable_size(memory);
    free(memory);
}

void *dm_report_entry(struct dm_tree *tree, uint64_t key, size_t size)
{
    struct dm_node *node = dm_tree_at(tree, key);

    if (node == NULL) {
        node = dm_report_take(size);
        dm_tree_insert(tree, node, dm_point(key));
    }
    return node;
}

void dm_report_drop(struct dm_tree *tree, struct dm_node *node)
{
    dm_tree_remove(tree, node);
    dm_report_give(node);
}

void dm_report_clear(struct dm_tree *tree)
{
    for (struct dm_node *node; (node = dm_tree_next(tree, NULL, DM_EVERYWHERE)) != NULL;)
        dm_report_drop(tree, node);
}

void dm_report_rename(char **name, const char *text)
{
    size_t size = strlen(text) + 1;

    dm_report_give(*name);
    *name = memcpy(dm_report_take(size), text, size);
}
