/* Where the store goes, and making its file there. */
#ifndef DM_STORE_FOLDER_H
#define DM_STORE_FOLDER_H

#include "base/error.h"

#include <limits.h>

#define DM_FOLDER_CHOICES 4

/* The folders to try, in order. It is filled on a thread that may read the environment. */
struct dm_folders {
    int count;
    int own; /* the index of the one that is the library's to create, or -1 */
    char paths[DM_FOLDER_CHOICES][PATH_MAX];
};

/* `chosen` is the user's choice, or "" for the defaults. */
void dm_folders_list(struct dm_folders *folders, const char *chosen);

/*
 * Makes a file that has no name, and that only its owner can open, in the first usable folder,
 * whose index it stores in `*index`. It uses the DMEM_CAP_ bits in `*features` that work there, and
 * clears the others. Returns the descriptor, or -1.
 */
int dm_folders_create(const struct dm_folders *folders, int *index, unsigned *features,
                      struct dm_error *error);

#endif
