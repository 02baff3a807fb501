#include "client/describe.h"

#include "pager/pager.h"

static struct dm_counters counters_of(const dmem_stats *stats)
{
    return (struct dm_counters){stats->managed_bytes,  stats->resident_bytes, stats->faults,
                                stats->loads,          stats->evictions,      stats->stored_bytes,
                                stats->ram_store_bytes};
}

static void add_pools(struct dm_packet *packet, const struct dm_status *status)
{
    struct dm_msg message;

    for (size_t i = 0; i < DM_POOLS; i++) {
        dm_msg_init(&message, DM_MSG_POOL)->pool =
            (struct dm_pool_row){i, status->pool_target[i], status->pool_max[i],
                                 status->pools[i].trims, counters_of(&status->pools[i])};
        (void)dm_packet_add(packet, &message);
    }
}

/* Returns the last group that was added if there may be more, or else 0. Leaves room. */
static dmem_group add_groups(struct dm_packet *packet, dmem_group after)
{
    struct dm_msg message;
    dmem_group_info info;
    dmem_stats stats;

    for (; dm_packet_has_room(packet, 2); after = info.group) {
        if (!dm_pager_next_group(after, true, &info, &stats))
            return 0;
        dm_msg_init(&message, DM_MSG_GROUP)->group = (struct dm_group_row){
            info.group, info.locked, info.idle_milliseconds, counters_of(&stats)};
        dm_msg_set_text(&message, info.name);
        (void)dm_packet_add(packet, &message);
    }
    return after;
}

void dm_describe(struct dm_packet *packet, uint64_t peer, uint64_t after)
{
    struct dm_status status;
    struct dm_msg message;

    dm_pager_status(&status);
    packet->length = 0;
    add_pools(packet, &status);
    dmem_group next = add_groups(packet, after);
    dm_msg_init(&message, DM_MSG_DETAILS)->details = (struct dm_details){
        peer, after, next, status.focused, status.locked, counters_of(&status.total)};
    (void)dm_packet_add(packet, &message);
}
