/* An allocation-heavy loop: frees a random one of many live objects and allocates another. */
#include "data.h"
#include "threads.h"

#include <stdlib.h>

struct object {
    uint64_t tag; /* its slot's, so that two objects that overlap are noticed */
};

struct slot {
    struct object *object;
    uint64_t tag;
};

struct churn {
    dmem_group group; /* 0 for malloc */
    struct slot *slots;
    size_t live, steps;
    uint64_t random;
};

/* Most objects are small, and one in 32 is up to 4 KiB. */
static size_t object_size(uint64_t bits)
{
    return sizeof(struct object) + ((bits >> 8) & (bits % 32 == 0 ? 4095 : 255));
}

static void release(const struct churn *churn, const struct slot *slot)
{
    if (!slot->object)
        return;
    if (slot->object->tag != slot->tag)
        fail("wrong data in the object at %p", (void *)slot->object);
    if (churn->group)
        dmem_group_free(slot->object);
    else
        free(slot->object);
}

static void *run(void *context)
{
    struct churn churn = *(struct churn *)context;

    for (size_t i = 0; i < churn.steps; i++) {
        struct slot *slot = &churn.slots[random_below(&churn.random, churn.live)];
        size_t size = object_size(scramble(churn.random));

        release(&churn, slot);
        slot->object = churn.group ? dmem_group_alloc(churn.group, size) : malloc(size);
        if (!slot->object)
            fail("no memory for %zu bytes", size);
        slot->object->tag = slot->tag = churn.random;
    }
    *(struct churn *)context = churn;
    return NULL;
}

void bench_alloc(void)
{
    size_t threads = parameter("threads");
    struct churn *churns = allocate(threads, sizeof *churns);
    struct churn first = {.live = parameter("objects"), .steps = parameter("steps")};

    if (parameter_is("method", "directmemory"))
        MUST(dmem_create_group(0, &first.group, 0, NULL));
    for (size_t i = 0; i < threads; i++) {
        churns[i] = first;
        churns[i].slots = allocate(first.live, sizeof *first.slots);
        churns[i].random = i << 48;
    }

    while (next_round())
        time_threads(run, churns, threads, sizeof *churns, "free and allocate", first.steps);

    for (size_t i = 0; i < threads; i++) {
        for (size_t j = 0; j < first.live; j++)
            release(&churns[i], &churns[i].slots[j]);
        free(churns[i].slots);
    }
    free(churns);
}
