#include "backing.h"

#include "data.h"
#include "observe.h"

const struct backing *chosen_backing(void)
{
    static const struct backing *const all[] = {
        &backing_directmemory,   &backing_memory,     &backing_read, &backing_mmap,
        &backing_mmap_populated, &backing_mmap_tuned, &backing_swap, &backing_swap_populated,
        &backing_userfaultfd,    &backing_map,
    };

    for (size_t i = 0; i < COUNT(all); i++)
        if (parameter_is("method", all[i]->name))
            return all[i];
    fail("there is no method named '%s'", text_parameter("method"));
}

size_t tune_backing(const struct backing *backing, trial_fn *trial, void *context)
{
    size_t count = 0;
    size_t best;

    while (backing->variants[count])
        count++;
    best = tune(count, trial, context);
    tuned("%s", backing->variants[best]);
    return best;
}

void not_cold(const struct backing *backing, const char *evidence)
{
    if (backing->ours)
        fail("the data was not cold: %s", evidence);
    not_run("not cold: %s", evidence);
}

static void each_block(const struct region *region, void (*visit)(void *, size_t, uint64_t))
{
    uint64_t offset = 0;

    for (size_t i = 0; i < region->count; i++) {
        visit(region->blocks[i].addr, region->blocks[i].size, offset);
        offset += region->blocks[i].size;
    }
}

static void verify_block(void *memory, size_t size, uint64_t offset)
{
    verify(memory, size, offset);
}

void region_fill(const struct region *region)
{
    each_block(region, fill);
}

void region_verify(const struct region *region)
{
    each_block(region, verify_block);
}

size_t region_resident_bytes(const struct region *region)
{
    size_t total = 0;

    for (size_t i = 0; i < region->count; i++)
        total += resident_bytes(region->blocks[i].addr, region->blocks[i].size);
    return total;
}

static void memory_open(struct region *region)
{
    region_fill(region);
}

const struct backing backing_memory = {.name = "memory", .open = memory_open};

/* A region that has a group already was allocated in it. */
static void group_open(struct region *region)
{
    unsigned flags = parameter("stream") ? DMEM_GROUP_STREAM : 0;

    need_disk(region->size);
    region_fill(region);
    if (region->group == 0)
        MUST(dmem_create_group(flags, &region->group, region->count, region->blocks));
}

static void group_evict(struct region *region)
{
    MUST(dmem_evict_group(region->group));
}

const struct backing backing_directmemory = {
    .name = "directmemory",
    .ours = true,
    .open = group_open,
    .evict = group_evict,
};

static void map_create(struct region *region)
{
    MUST(dmem_map_create(&region->map, region->fd, DMEM_MAP_READ, 0, region->size));
    region->blocks[0].addr = dmem_map_get(region->map);
}

static void map_open(struct region *region)
{
    if (region->count != 1)
        fail("a map is one block");
    region->fd = pattern_file(region->size);
    map_create(region);
}

static void map_evict(struct region *region)
{
    dmem_map_put(region->map);
    MUST(dmem_map_destroy(region->map));
    uncache(region->fd);
    map_create(region);
}

static void map_fetch(struct region *region)
{
    MUST(dmem_map_read(region->map, 0, region->size));
}

const struct backing backing_map = {
    .name = "directmemory-map",
    .ours = true,
    .open = map_open,
    .evict = map_evict,
    .fetch = map_fetch,
};
