/* Sets of pages, against a model of one flag a page. */
#include "support/paging.h"

#include "base/bitmap.h"

#include <criterion/criterion.h>

Test(bitmap, slices_shifts_ranks_and_runs_agree_with_a_model)
{
    uint64_t state = 1;

    for (int round = 0; round < 200; round++) {
        struct dm_bitmap set = DM_NO_PAGES;
        struct dm_bitmap rebuilt = DM_NO_PAGES;
        bool model[DM_WINDOW_PAGES] = {false};
        size_t first = random_below(&state, DM_WINDOW_PAGES + 1);
        size_t count = random_below(&state, DM_WINDOW_PAGES + 1);
        size_t rank = 0;

        for (size_t page = 0; page < DM_WINDOW_PAGES; page++) {
            model[page] = random_below(&state, 16) <= (size_t)round % 16;
            if (model[page])
                dm_bitmap_add(&set, page);
        }

        struct dm_bitmap slice = dm_bitmap_slice(set, first, count);
        struct dm_bitmap shifted = dm_bitmap_shift(set, first);

        DM_RUNS_EACH(run, &set)
            rebuilt = dm_bitmap_or(rebuilt, dm_bitmap_range(run.start, run.end));
        for (size_t page = 0; page < DM_WINDOW_PAGES; rank += model[page++]) {
            CHECK_EQ(dm_bitmap_rank(&set, page), rank);
            CHECK_EQ(dm_bitmap_has(&rebuilt, page), model[page]);
            CHECK_EQ(dm_bitmap_has(&slice, page),
                     page < count && first + page < DM_WINDOW_PAGES && model[first + page]);
            CHECK_EQ(dm_bitmap_has(&shifted, page), page >= first && model[page - first]);
        }
        CHECK_EQ(dm_bitmap_count(set), rank);
    }
}
