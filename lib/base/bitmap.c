#include "base/bitmap.h"

static uint64_t bits_below(size_t page, size_t word)
{
    size_t count = dm_less(page, word * 64);

    return count >= 64 ? UINT64_MAX : (UINT64_C(1) << count) - 1;
}

struct dm_bitmap dm_bitmap_range(size_t first, size_t end)
{
    struct dm_bitmap set;

    for (size_t i = 0; i < DM_BITMAP_WORDS; i++)
        set.words[i] = bits_below(end, i) & ~bits_below(first, i);
    return set;
}

/* An index that has wrapped around is past the end too. */
static uint64_t word_at(const struct dm_bitmap *set, size_t index)
{
    return index < DM_BITMAP_WORDS ? set->words[index] : 0;
}

struct dm_bitmap dm_bitmap_slice(struct dm_bitmap set, size_t first, size_t count)
{
    struct dm_bitmap slice;

    for (size_t i = 0; i < DM_BITMAP_WORDS; i++) {
        uint64_t low = word_at(&set, i + first / 64) >> first % 64;
        uint64_t high = word_at(&set, i + first / 64 + 1) << 1 << (63 - first % 64);

        slice.words[i] = (low | high) & bits_below(count, i);
    }
    return slice;
}

struct dm_bitmap dm_bitmap_shift(struct dm_bitmap set, size_t first)
{
    struct dm_bitmap shifted;

    for (size_t i = 0; i < DM_BITMAP_WORDS; i++)
        shifted.words[i] = word_at(&set, i - first / 64) << first % 64 |
                           word_at(&set, i - first / 64 - 1) >> 1 >> (63 - first % 64);
    return shifted;
}

/* Most words are empty or full, and the baseline of x86-64 has no instruction for the others. */
static size_t ones(uint64_t word)
{
    if (word == 0 || word == UINT64_MAX)
        return word & 64;
    return (size_t)__builtin_popcountll(word);
}

size_t dm_bitmap_count(struct dm_bitmap set)
{
    size_t count = 0;

    for (size_t i = 0; i < DM_BITMAP_WORDS; i++)
        count += ones(set.words[i]);
    return count;
}

size_t dm_bitmap_rank(const struct dm_bitmap *set, size_t page)
{
    size_t count = 0;

    for (size_t i = 0; i < DM_BITMAP_WORDS && i * 64 < page; i++)
        count += ones(set->words[i] & bits_below(page, i));
    return count;
}

size_t dm_bitmap_next(const struct dm_bitmap *set, size_t from, bool in_set)
{
    for (size_t i = from / 64; i < DM_BITMAP_WORDS; i++) {
        uint64_t word = (in_set ? set->words[i] : ~set->words[i]) & ~bits_below(from, i);

        if (word != 0)
            return i * 64 + (size_t)__builtin_ctzll(word);
    }
    return DM_WINDOW_PAGES;
}

bool dm_bitmap_next_run(const struct dm_bitmap *set, struct dm_range *run)
{
    run->start = dm_bitmap_next(set, run->end, true);
    run->end = dm_bitmap_next(set, run->start, false);
    return run->start < run->end;
}
