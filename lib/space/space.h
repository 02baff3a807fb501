/*
 * The records: which address belongs to which extent, block and group. All are guarded by the
 * pager's lock. docs/architecture.md gives the states; lib/pager/check.c asserts them.
 *
 * Nothing here acts on the program's pages. Whoever changes an extent calls dm_extent_changed,
 * which works out what should happen to it next and queues it for the pager.
 */
#ifndef DM_SPACE_SPACE_H
#define DM_SPACE_SPACE_H

#include "base/list.h"
#include "base/tree.h"
#include "policy/order.h"
#include "policy/progress.h"
#include "space/trace.h"
#include "store/checksum.h"
#include "store/frames.h"
#include "store/source.h"
#include "store/store.h"

#include <directmemory/group.h>

/* Where an extent's bytes are. Whatever it says, a page that is mapped is the truth. */
enum dm_place {
    DM_ABSENT,  /* they are zeros, or the source's; only such an extent may span windows */
    DM_PRESENT, /* at their address; holes are zeros */
    DM_AWAY     /* in its image */
};

/* Whether bytes differ from their slot in the store. */
enum dm_dirt {
    DM_CLEAN,
    DM_SUSPECT, /* they were unprotected for a moment: the checksum decides */
    DM_DIRTY
};

enum dm_urgency { DM_UNWANTED, DM_BACKGROUND, DM_URGENT };

/* What an extent counts as. Those from DM_KEPT on take RAM. */
enum dm_residency {
    DM_UNCOUNTED,
    DM_UNTOUCHED,
    DM_STORED,
    DM_COMING,   /* being loaded */
    DM_KEPT,     /* in place, and staying */
    DM_ISOLATED, /* aside, and staying */
    DM_TO_COOL,  /* in place, and about to be moved aside */
    DM_COOL,     /* aside, to see whether it is used */
    DM_CLEANING, /* the same, and written ahead */
    DM_LEAVING,
    DM_STUCK, /* it should leave, but cannot for now */
    DM_RESIDENCIES
};

/* What the pager has to do to an extent next. */
enum dm_queue {
    DM_QUEUE_NONE,
    DM_QUEUE_INSTALL,
    DM_QUEUE_READ_URGENT,
    DM_QUEUE_READ_BACKGROUND,
    DM_QUEUE_SETTLE, /* wait for a madvise to finish */
    DM_QUEUE_PIN,    /* apply a hold or a soft lock */
    DM_QUEUE_ISOLATE_OUT,
    DM_QUEUE_ISOLATE_COOL,
    DM_QUEUE_DROP,
    DM_QUEUE_WRITE_OUT,
    DM_QUEUE_WRITE_AHEAD,
    DM_QUEUE_WRITEBACK, /* write a map's pages back where they are */
    DM_QUEUE_DEFERRED,  /* try again in a moment */
    DM_QUEUE_RETRY,     /* it failed: try again later */
    DM_QUEUES,
    DM_QUEUE_WORKER = DM_QUEUES /* a worker has it, in a list of its own */
};

/*
 * The bytes of an extent as they were when it was moved aside. They never change, so an extent can
 * be split, moved or dropped at any moment, even while its image is being read or written.
 */
struct dm_image {
    struct dm_list extents; /* that have a part of it */
    struct dm_list link;    /* in a transfer, which owns it for that time */
    size_t size;
    struct dm_ram ram;
    struct dm_slot slot;
    struct dm_checksum checksum; /* of the slot */
    enum dm_dirt dirt : 8;
    uint8_t pool;
    bool huge;        /* `ram` is one huge page */
    bool reading;     /* `ram` does not have the bytes yet */
    bool alone;       /* a read of several images failed: which one is it? */
    bool from_source; /* the slot is in the user's file, and has no checksum */
};

/* A run of pages that belong to the same groups. */
struct dm_extent {
    struct dm_node node;
    struct dm_list members;
    struct dm_list work;    /* in its queue */
    struct dm_list sibling; /* in its image */
    struct dm_image *image; /* if AWAY; if PRESENT, the one that keeps its slot, or null */
    struct dm_source *source;
    uint64_t source_offset;
    uint32_t image_offset;
    uint32_t keepers[DM_LEVELS]; /* its members, by their units' level */
    uint32_t soft_keepers;       /* those that are active and soft-locked */

    uint32_t cured_after;                /* how many forks */
    uint32_t removed_start, removed_end; /* offsets that a madvise may still act on */
    uint32_t removed_round;              /* the grace period that settles it */
    uint8_t removals;                    /* since it was last settled */

    uint8_t trouble;    /* the errno that kept it from leaving */
    uint8_t unreadable; /* the errno of its last load */
    uint8_t pool;
    enum dm_place place : 4;
    enum dm_dirt dirt : 4; /* while PRESENT */
    enum dm_urgency urgency : 4;
    enum dm_residency residency : 4;
    enum dm_queue queue : 8;

    /* Reasons to be in place, whatever its groups say. */
    bool held;
    bool releasing; /* it is about to leave its last group */
    bool needed;    /* by a stalled instruction */

    bool write_protected; /* write-protected */
    bool exposed;         /* unprotected and without holes, as a hold promises */
    bool unflushed;       /* it may differ from its source, which it is written back to */
    bool flushing;        /* a write-back has been asked for */
    bool diverged;        /* its source does not have its bytes: it is evicted to the store */
    bool zeroed;          /* ABSENT because it was evicted as all zeros */
    bool solid;           /* it is filled with real pages, not the shared zero page */
    bool written;         /* a thread waits to write to it */
    bool maybe_mapped;    /* not PRESENT, but some pages may be mapped */
    bool bare;            /* its window has no page table, so a huge page arrives whole */
    bool tabled;          /* but a fault may have given it one since */
    bool ends_mapping;    /* it was split here for that reason, and is not joined again */
    bool own;             /* in a mapping of the runtime's */
    bool file_born;       /* code or data that was a file's */
    bool deferred;        /* see DM_QUEUE_DEFERRED */
    bool cured;           /* its pages were unshared after a fork, so EBUSY means pinned */
    bool lock_tried;      /* mlock has been tried for its soft lock */
    bool mlocked;         /* and worked */
    bool counted_ram;     /* what dm_extent_changed last counted */
    bool counted_soft;
};

/* That an extent is in a group. */
struct dm_member {
    struct dm_list in_group, in_extent;
    struct dm_group *group;
    struct dm_extent *extent;
    struct dm_unit unit; /* while the group is paged by extent */
};

struct dm_group {
    struct dm_node node;    /* by handle */
    struct dm_node timer;   /* by when its idle time-out is next looked at */
    struct dm_list members; /* in the order in which they are stored */
    struct dm_tree blocks;
    struct dm_list locked;   /* among the groups that have locks */
    struct dm_list prefetch; /* among those that wait to be prefetched */
    struct dm_unit unit;     /* while it is whole */
    struct dm_thrash thrash;
    struct dm_traced traced;
    struct dm_range ahead; /* paged by extent: from its last fault to the end of the read-ahead */
    size_t bytes[DM_RESIDENCIES];
    size_t pool_bytes[DM_PAGED_POOLS];
    size_t claim; /* its part of dm_space.claimed */
    dmem_stats stats;
    uint64_t references;
    uint64_t used;
    uint64_t idle_timeout;
    char *name;
    unsigned flags;
    unsigned lock_kinds;
    uint64_t lock_visit; /* see lib/pager/locks.c */
    bool piecewise;      /* paged by extent */
    bool internal;       /* it keeps the pages of a map that are in no group of the user's */
    bool evicting;       /* dmem_evict_group is at work: loads wait */
    bool pushed_out;     /* it last left for lack of room */
    bool timed;          /* `timer` is in the tree */
    bool cut_blocks;     /* munmap or mremap has cut one of its blocks */
};

struct dm_block {
    struct dm_node node;     /* among all blocks */
    struct dm_node in_group; /* the same range */
    struct dm_group *group;
    uintptr_t name; /* where it started before it was cut */
    uint64_t base;  /* the group's references that are not its own */
    bool chunk;     /* the allocator's */
};

struct dm_space {
    struct dm_tree extents, groups, blocks, holds, timers;
    struct dm_list queues[DM_QUEUES];
    struct dm_order order;
    size_t bytes[DM_PAGED_POOLS][DM_RESIDENCIES];
    size_t ram[DM_PAGED_POOLS]; /* of extents in place and of images */
    size_t soft_bytes;          /* kept, or coming, for soft locks */
    size_t claimed;             /* the sizes of the units that are being loaded */
    dmem_stats stats[DM_PAGED_POOLS];
    bool unflushed; /* an extent has become so since the last periodic write-back */
    bool unlocked;  /* an extent may still be under mlock for a soft lock that has ended */
    bool recounted; /* a residency has changed since the pager began to step its tasks */
    uint64_t now;   /* when the pager last looked at the clock */
};

extern struct dm_space dm_space;

void dm_space_init(enum dm_eviction eviction);

#define DM_EXTENTS_EACH(extent) \
    DM_TREE_EACH(extent, &dm_space.extents, DM_EVERYWHERE, struct dm_extent)

#define DM_MEMBERS_EACH(member, extent) \
    DM_LIST_EACH(member, &(extent)->members, struct dm_member, in_extent)

static inline struct dm_range dm_extent_range(const struct dm_extent *extent)
{
    return dm_node_range(&extent->node);
}

static inline size_t dm_extent_size(const struct dm_extent *extent)
{
    return dm_node_size(&extent->node);
}

static inline struct dm_extent *dm_extent_at(uintptr_t address)
{
    return dm_tree_at(&dm_space.extents, address);
}

static inline struct dm_range dm_pages_around(struct dm_range bytes, size_t unit)
{
    return (struct dm_range){dm_round_down(bytes.start, unit), dm_round_up(bytes.end, unit)};
}

static inline struct dm_range dm_common(struct dm_range a, struct dm_range b)
{
    return (struct dm_range){dm_max(a.start, b.start), dm_min(a.end, b.end)};
}

#endif
