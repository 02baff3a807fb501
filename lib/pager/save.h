/* Writing images to the store, and freeing their RAM once that has succeeded. */
#ifndef DM_PAGER_SAVE_H
#define DM_PAGER_SAVE_H

#include "space/space.h"

void dm_save_init(void);

/* The errno of a write that has just failed, or 0. While there is one, no other is tried. */
int dm_save_failure(void);
void dm_save_try_again(void);

/* An image could not be written: its pages go back in place, to be tried again later. */
void dm_save_give_up(struct dm_image *image, int code);

#endif
