/*
 * What being in a group costs memory that stays resident. The same pages are timed in and out of
 * groups, since two processes differ by more than that in where their pages happen to lie.
 */
#include "data.h"
#include "observe.h"

#include <stdlib.h>

struct field {
    uint64_t *words;
    size_t size, steps;
    dmem_group *groups;
    size_t count;
};

/* Reads and changes random words. Doing it twice restores them. */
static uint64_t work(const struct field *field)
{
    uint64_t random = 0;
    uint64_t sum = 0;

    for (size_t i = 0; i < field->steps; i++) {
        uint64_t *word = &field->words[random_below(&random, field->size / sizeof *word)];

        sum += *word;
        *word ^= random;
    }
    return sum;
}

static uint64_t timed_work(const struct field *field, const char *measure)
{
    uint64_t sum = work(field);
    struct stopwatch watch = stopwatch_start();

    sum += work(field);
    stopwatch_report(watch, measure, 1);
    return sum;
}

static uint64_t work_in_groups(const struct field *field)
{
    size_t share = field->size / field->count;
    uint64_t sum;

    for (size_t i = 0; i < field->count; i++)
        field->groups[i] = group_of((char *)field->words + i * share, share, 0);
    sum = timed_work(field, "in groups");
    for (size_t i = 0; i < field->count; i++)
        MUST(dmem_destroy_group(field->groups[i]));
    return sum;
}

void bench_resident(void)
{
    struct field field = {
        .size = parameter("size"), .steps = parameter("steps"), .count = parameter("groups")};

    need_memory(2 * field.size);
    field.words = (uint64_t *)map_huge(field.size);
    field.groups = allocate(field.count, sizeof *field.groups);
    fill(field.words, field.size, 0);
    set_working_set(2 * field.size);

    while (next_round()) {
        uint64_t plain = timed_work(&field, "plain");
        uint64_t grouped = work_in_groups(&field);

        if (plain != grouped)
            fail("the work gave another sum in groups");
    }
    verify(field.words, field.size, 0);
    free(field.groups);
}
