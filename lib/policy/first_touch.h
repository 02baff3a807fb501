/*
 * How many pages the first touch of an empty one maps. One fault for each would be slow, and a huge
 * page for each would waste RAM, so it goes by the evidence of dense use. It decides only.
 */
#ifndef DM_POLICY_FIRST_TOUCH_H
#define DM_POLICY_FIRST_TOUCH_H

#include "base/bitmap.h"

/*
 * A huge page shows nothing of how it is used. So a window that was filled in small steps earns
 * that many huge ones, and each time more. It starts as zeros.
 */
struct dm_dense_credit {
    uint32_t left, earned;
};

struct dm_first_touch {
    struct dm_bitmap content;     /* of the extent */
    size_t page, pages;           /* the touched one, and the extent's */
    bool after_full, before_full; /* whether the page beside that end of the extent has content */
    bool is_window;
    size_t most; /* that may go unused */
};

/* Sets `*scattered` if the pages need no RAM until they are written to. */
struct dm_bitmap dm_first_touch_pages(const struct dm_first_touch *touch,
                                      struct dm_dense_credit *credit, bool *scattered);

#endif
