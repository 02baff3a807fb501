/*
 * How much a fault brings in, where that need not be a whole group. It decides only: no clock, lock
 * or system call.
 *
 * A stay is the time from a group's first fault until it has left RAM again. Faults on single pages
 * run up a debt, and once that is as large as the cost of the rest of the group, the rest is read:
 * so the loss is at most twice that of the better choice. A group whose stays keep ending so starts
 * there, and now and then leaves a few pages out, to see whether that is still right.
 */
#ifndef DM_POLICY_ADAPTIVE_H
#define DM_POLICY_ADAPTIVE_H

#include "base/bitmap.h"

/* A fault costs about as much as reading this many pages in a batch. */
#define DM_FAULT_COST 32

/* ---- Runs of faults in order ---- */

#define DM_SEQUENCES 4

/* All numbers are of pages, counted from address 0. */
struct dm_sequence {
    uintptr_t last, next; /* the last fault, and the first page that it did not bring */
    uint32_t size;        /* of what it brought */
};

struct dm_sequences {
    struct dm_sequence each[DM_SEQUENCES]; /* the latest first */
    uint32_t in_window;                    /* faults in a row in one window */
};

/* Notes a fault, and returns how many pages it should bring; DM_WINDOW_PAGES is all its window. */
size_t dm_sequences_note(struct dm_sequences *sequences, uintptr_t page, size_t window_pages);

/* ---- Groups ---- */

struct dm_adaptive {
    size_t debt;                /* in pages */
    size_t touched;             /* pages, in this stay, as far as is known */
    uint64_t read;              /* the group's bytes_read when it began */
    uint64_t started, finished; /* the last fault */
    uint32_t stays;
    uint8_t streak;  /* of stays that were whole in the end */
    uint8_t returns; /* from cooling, in this stay */
    bool by_page;    /* in this stay, so far */
    bool probing;    /* pages were left out of a whole load, and nobody has missed them */
};

/*
 * Sets `by_page` and `probing` for a new stay. `*precedent`, which starts as 0, counts the stays of
 * all groups that had to buy their rest, in a row: after many, a new group does not try by page.
 */
void dm_adaptive_begin_stay(struct dm_adaptive *adaptive, unsigned *precedent);

/* Notes a fault that reads `pages`. Returns whether it pays to read the `rest` now. */
bool dm_adaptive_note_fault(struct dm_adaptive *adaptive, size_t pages, size_t rest, uint64_t now,
                            unsigned *precedent);

/* Notes that a whole group was touched while it cooled. It may then go on by page. */
void dm_adaptive_note_return(struct dm_adaptive *adaptive);

/* Notes that it has since turned out to be in use all over. */
void dm_adaptive_note_dense(struct dm_adaptive *adaptive);

/* The few of `pages` that a probe leaves out. */
struct dm_bitmap dm_adaptive_probe(const struct dm_adaptive *adaptive, struct dm_bitmap pages);

/* ---- What a window's stays have touched ---- */

struct dm_history {
    struct dm_bitmap learned;
    struct dm_bitmap trial; /* new in the stay before */
    struct dm_bitmap used;  /* seen in this one */
};

/*
 * A page that is read ahead shows no use. So each stay leaves a sample of either set to be faulted
 * in, and the sample's fate decides that of the set.
 */
struct dm_sample {
    size_t size, hits, of;
};

struct dm_samples {
    struct dm_sample learned, trial;
};

/* At the end of a stay: first count in every window, then judge in every window. */
void dm_history_count(const struct dm_history *history, uint32_t seed, struct dm_samples *samples);
void dm_history_judge(struct dm_history *history, uint32_t seed, const struct dm_samples *samples,
                      bool was_cut_short);
/* What a stay's first fault should read. */
struct dm_bitmap dm_history_batch(const struct dm_history *history, uint32_t seed);

/* ---- Cooling windows ---- */

/* It starts as zeros. */
struct dm_refaults {
    uint8_t count;  /* in this spell of cooling */
    uint8_t coarse; /* so many spells end at the first touch */
};

/* Notes a touch. Returns whether all the window's cooling pages should come back, or only that. */
bool dm_refaults_note(struct dm_refaults *refaults, bool memory_is_short, bool process_is_quiet);

#endif
