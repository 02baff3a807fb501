/* The report's tables. Whatever a trace says, they stay within a fixed amount of memory. */
#ifndef DM_DMEMCTL_REPORT_MEMORY_H
#define DM_DMEMCTL_REPORT_MEMORY_H

#include "base/tree.h"

/* Zeroed memory. Past the limit, it says so and ends the command. */
void *dm_report_take(size_t size);
void dm_report_give(void *memory);

/* The entry for `key` in a tree of structs that start with their node. It is made if it is new. */
void *dm_report_entry(struct dm_tree *tree, uint64_t key, size_t size);

/* Removes an entry and frees it; or all of them. */
void dm_report_drop(struct dm_tree *tree, struct dm_node *node);
void dm_report_clear(struct dm_tree *tree);

/* Replaces `*name`, which may be null, by a copy of `text`. */
void dm_report_rename(char **name, const char *text);

#endif
