#include "policy/first_touch.h"

#define GROWTH 4
#define CREDIT_GROWTH 8
#define CREDIT_MAX 4096
/* What a full neighbour counts as. */
#define NEIGHBOUR_RUN 16
/* By then the faults have cost as much as the kernel's own would for the whole window. */
#define SCATTERED_RUNS 40

static size_t run_below(const struct dm_first_touch *touch)
{
    size_t first = touch->page;

    while (first > 0 && dm_bitmap_has(&touch->content, first - 1))
        first--;
    return touch->page - first + (first == 0 && touch->after_full ? NEIGHBOUR_RUN : 0);
}

static size_t run_above(const struct dm_first_touch *touch)
{
    size_t end = dm_min(dm_bitmap_next(&touch->content, touch->page + 1, false), touch->pages);

    return end - touch->page - 1 + (end == touch->pages && touch->before_full ? NEIGHBOUR_RUN : 0);
}

static bool spend(struct dm_dense_credit *credit)
{
    if (credit->left != 0) {
        credit->left--;
        return true;
    }
    /* The very first window had no neighbour, and has been filled in steps already. */
    bool first = credit->earned == 0;

    credit->left = credit->earned =
        dm_min(dm_max(credit->earned, 1) * CREDIT_GROWTH, CREDIT_MAX) & UINT32_MAX;
    return first;
}

struct dm_bitmap dm_first_touch_pages(const struct dm_first_touch *touch,
                                      struct dm_dense_credit *credit, bool *scattered)
{
    size_t below = run_below(touch);
    size_t above = run_above(touch);
    size_t step = dm_min(dm_max(GROWTH * dm_max(below, above), 1), touch->most);
    size_t runs = 0;

    DM_RUNS_EACH(run, &touch->content)
        runs++;
    *scattered = runs >= SCATTERED_RUNS;
    if (*scattered ||
        (runs == 0 && step > 1 && touch->is_window && touch->most >= touch->pages && spend(credit)))
        return dm_bitmap_minus(dm_bitmap_range(0, touch->pages), touch->content);
    if (below >= above)
        return dm_bitmap_minus(
            dm_bitmap_range(touch->page, dm_min(touch->page + step, touch->pages)), touch->content);
    return dm_bitmap_minus(dm_bitmap_range(dm_less(touch->page + 1, step), touch->page + 1),
                           touch->content);
}
