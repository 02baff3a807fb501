#include "policy/adaptive.h"

#include <string.h>

/* So many faults in a row in one window are a tenth of it, and no chance. */
#define WINDOW_FAULTS 56
/* Pages that are asked for in order foretell that many times as many. */
#define SEQUENCE_WEIGHT 16
/* Faults do not add up while the program runs for this many times as long as they take. */
#define LEISURE 4
#define FORGIVEN_MAX (8 * DM_FAULT_COST)

#define WHOLE_STREAK 2
#define PRECEDENTS 8
#define PROBE_EVERY 4
#define PROBE_PAGES 8
#define RETURNS_MAX 2
#define RETURNS_MAX_IF_DENSE 24

/* One page in so many is in a sample. */
#define SAMPLE_SHARE 12

#define REFAULTS_MAX 32
#define REFAULTS_MAX_IF_SHORT 128
#define COARSE_SPELLS 15

static bool continues(const struct dm_sequence *sequence, uintptr_t page)
{
    return page == sequence->next ||
           (sequence->size >= DM_WINDOW_PAGES && page > sequence->last && page <= sequence->next);
}

/* Two neighbouring faults may be chance. */
size_t dm_sequences_note(struct dm_sequences *sequences, uintptr_t page, size_t window_pages)
{
    struct dm_sequence *each = sequences->each;
    size_t i = 0;

    sequences->in_window =
        page / window_pages == each->last / window_pages ? sequences->in_window + 1 : 0;
    while (i < DM_SEQUENCES - 1 && !continues(&each[i], page))
        i++;

    uint32_t size = continues(&each[i], page) ? dm_max(each[i].size * 4, 1) & UINT32_MAX : 0;

    if (size >= DM_WINDOW_PAGES)
        size = DM_WINDOW_PAGES;
    memmove(each + 1, each, i * sizeof *each);
    each[0] = (struct dm_sequence){page, page + dm_max(size, 1), size};
    return sequences->in_window >= WINDOW_FAULTS ? DM_WINDOW_PAGES : dm_max(size, 1);
}

void dm_adaptive_begin_stay(struct dm_adaptive *adaptive, unsigned *precedent)
{
    bool was_sparse = adaptive->stays != 0 && adaptive->by_page && adaptive->returns == 0;

    if (adaptive->probing)
        adaptive->streak = WHOLE_STREAK - 1;
    else if (was_sparse)
        adaptive->streak = 0;
    else if (*precedent >= PRECEDENTS && (adaptive->stays == 0 || adaptive->streak != 0))
        adaptive->streak = WHOLE_STREAK;
    if (was_sparse)
        *precedent = 0;
    adaptive->stays++;
    adaptive->debt = adaptive->touched = 0;
    adaptive->returns = 0;
    adaptive->by_page = adaptive->streak < WHOLE_STREAK;
    adaptive->probing = !adaptive->by_page && adaptive->stays % PROBE_EVERY == 0;
}

bool dm_adaptive_note_fault(struct dm_adaptive *adaptive, size_t pages, size_t rest, uint64_t now,
                            unsigned *precedent)
{
    uint64_t duration = dm_max(dm_less(adaptive->finished, adaptive->started), 50 * DM_MICROSECOND);
    uint64_t pause = adaptive->finished >= adaptive->started ? now - adaptive->finished : 0;
    size_t forgiven =
        dm_min(pause / (LEISURE * duration), FORGIVEN_MAX / DM_FAULT_COST) * DM_FAULT_COST;

    adaptive->started = now;
    adaptive->touched += pages;
    adaptive->debt =
        dm_less(adaptive->debt, forgiven) + DM_FAULT_COST + (pages - 1) * SEQUENCE_WEIGHT;
    if (adaptive->debt < rest)
        return false;
    *precedent = (unsigned)dm_min(*precedent + 1, PRECEDENTS);
    adaptive->debt = 0;
    adaptive->by_page = false;
    adaptive->streak = pages > DM_FAULT_COST || adaptive->streak != 0 ? WHOLE_STREAK : 1;
    return true;
}

void dm_adaptive_note_return(struct dm_adaptive *adaptive)
{
    if (adaptive->returns < UINT8_MAX)
        adaptive->returns++;
    adaptive->by_page |=
        adaptive->returns >= (adaptive->streak < WHOLE_STREAK ? RETURNS_MAX : RETURNS_MAX_IF_DENSE);
}

void dm_adaptive_note_dense(struct dm_adaptive *adaptive)
{
    adaptive->by_page = false;
    adaptive->streak = WHOLE_STREAK;
    adaptive->returns = 0;
}

static uint32_t scramble(size_t page, uint32_t seed)
{
    uint64_t mixed = ((uint64_t)seed << 32 | page) * UINT64_C(0x9e3779b97f4a7c15);

    return (uint32_t)((mixed ^ mixed >> 32) * UINT64_C(0xd6e8feb86659fd93) >> 32);
}

static struct dm_bitmap sample_of(struct dm_bitmap pages, uint32_t seed, size_t share)
{
    struct dm_bitmap sample = DM_NO_PAGES;
    size_t rank = scramble(0, seed) % share;

    DM_BITMAP_EACH(page, &pages) {
        if (rank++ % share == 0)
            dm_bitmap_add(&sample, page);
    }
    return sample;
}

struct dm_bitmap dm_adaptive_probe(const struct dm_adaptive *adaptive, struct dm_bitmap pages)
{
    return sample_of(pages, adaptive->stays, dm_max(dm_bitmap_count(pages) / PROBE_PAGES, 1) | 1);
}

static void count(struct dm_sample *sample, struct dm_bitmap set, struct dm_bitmap used,
                  uint32_t seed)
{
    struct dm_bitmap left_out = sample_of(set, seed, SAMPLE_SHARE);

    sample->size += dm_bitmap_count(left_out);
    sample->hits += dm_bitmap_count(dm_bitmap_and(left_out, used));
    sample->of += dm_bitmap_count(set);
}

void dm_history_count(const struct dm_history *history, uint32_t seed, struct dm_samples *samples)
{
    count(&samples->learned, history->learned, history->used, seed);
    count(&samples->trial, history->trial, history->used, seed);
}

/* The pages of a set that stay in it: those that were used, and those that probably were. */
static struct dm_bitmap survivors(struct dm_bitmap set, struct dm_bitmap used, uint32_t seed,
                                  bool confirmed)
{
    struct dm_bitmap unseen = dm_bitmap_minus(set, sample_of(set, seed, SAMPLE_SHARE));

    return dm_bitmap_or(dm_bitmap_and(set, used), confirmed ? unseen : DM_NO_PAGES);
}

/* Once the rest has been read, the sample is in RAM as well, and shows nothing. */
void dm_history_judge(struct dm_history *history, uint32_t seed, const struct dm_samples *samples,
                      bool was_cut_short)
{
    const struct dm_sample *learned = &samples->learned;
    const struct dm_sample *trial = &samples->trial;
    struct dm_bitmap known = dm_bitmap_or(history->learned, history->trial);

    if (!was_cut_short || (learned->size + trial->size > 8 && learned->hits + trial->hits == 0))
        known = dm_bitmap_or(
            survivors(history->learned, history->used, seed, 3 * learned->hits >= learned->size),
            survivors(history->trial, history->used, seed,
                      2 * trial->hits >= dm_max(trial->size, 1)));
    *history =
        (struct dm_history){.learned = known, .trial = dm_bitmap_minus(history->used, known)};
}

struct dm_bitmap dm_history_batch(const struct dm_history *history, uint32_t seed)
{
    return dm_bitmap_or(
        dm_bitmap_minus(history->learned, sample_of(history->learned, seed, SAMPLE_SHARE)),
        dm_bitmap_minus(history->trial, sample_of(history->trial, seed, SAMPLE_SHARE)));
}

/* A window that has proved to be in use all over is spared the faults for a while. */
bool dm_refaults_note(struct dm_refaults *refaults, bool memory_is_short, bool process_is_quiet)
{
    if (refaults->count == 0 && refaults->coarse != 0 && !process_is_quiet) {
        refaults->coarse--;
        return true;
    }
    if (++refaults->count < (memory_is_short ? REFAULTS_MAX_IF_SHORT : REFAULTS_MAX))
        return false;
    *refaults = (struct dm_refaults){.coarse = COARSE_SPELLS};
    return true;
}
