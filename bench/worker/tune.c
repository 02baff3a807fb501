#include "tune.h"

#include "data.h"

#include <stdlib.h>

enum { HEATS = 7 };

struct entrant {
    size_t variant;
    uint64_t times[HEATS]; /* sorted */
    uint64_t score;
};

static int by_score(const void *a, const void *b)
{
    uint64_t first = ((const struct entrant *)a)->score;
    uint64_t second = ((const struct entrant *)b)->score;

    return (first > second) - (first < second);
}

/* The score is the median, rounded down, so one disturbed trial puts nobody out. */
static void record(struct entrant *entrant, size_t heat, uint64_t time)
{
    size_t place = heat;

    for (; place > 0 && entrant->times[place - 1] > time; place--)
        entrant->times[place] = entrant->times[place - 1];
    entrant->times[place] = time;
    entrant->score = entrant->times[heat / 2];
}

/* How many of the sorted entrants go on to the next heat. */
static size_t survivors(const struct entrant *entrants, size_t count, size_t heat)
{
    uint64_t best = entrants[0].score;
    uint64_t worst_kept = heat == 0 ? 2 * best + MILLISECOND : best + best / 4;

    if (heat > 0 && count > 3)
        count = (count + 1) / 2;
    while (count > 1 && entrants[count - 1].score > worst_kept)
        count--;
    return count;
}

size_t tune(size_t count, trial_fn *trial, void *context)
{
    struct entrant *entrants = allocate(count, sizeof *entrants);
    size_t heats = least(parameter("heats"), HEATS);
    size_t best;

    for (size_t i = 0; i < count; i++)
        entrants[i].variant = i;
    if (count > 1)
        trial(context, 0); /* the first run pays for cold caches, whatever its variant */
    for (size_t heat = 0; heat < heats && count > 1; heat++) {
        for (size_t i = 0; i < count; i++)
            record(&entrants[i], heat, trial(context, entrants[i].variant));
        qsort(entrants, count, sizeof *entrants, by_score);
        count = survivors(entrants, count, heat);
    }
    best = entrants[0].variant;
    free(entrants);
    return best;
}
