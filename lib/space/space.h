/*
 * The records: which address belongs to which extent, block and group. All are guarded by the
 * pager's lock. docs/architecture.md gives the states; lib/pager/run/check.c asserts them.
 *
 * Nothing here acts on the program's pages. Whoever changes an extent calls dm_extent_changed,
 * which works out what should happen to it next and queues it for the pager.
 */
#ifndef DM_SPACE_SPACE_H
#define DM_SPACE_SPACE_H

#include "base/list.h"
#include "base/tree.h"
#include "os/sys.h"
#include "policy/adaptive.h"
#include "policy/first_touch.h"
#include "policy/order.h"
#include "policy/progress.h"
#include "space/trace.h"
#include "store/checksum.h"
#include "store/frames.h"
#include "store/source.h"
#include "store/store.h"

#include <directmemory/group.h>

/* What follows from an extent's two sets of pages. A page in neither has no content: it is zeros.
 */
enum dm_place {
    DM_ABSENT,  /* none is mapped or missing, but a source has them all; it may span windows */
    DM_PRESENT, /* some are mapped, and none is missing */
    DM_PARTIAL, /* some are mapped, and some are missing */
    DM_AWAY     /* some are missing, and none is mapped */
};

enum dm_urgency { DM_UNWANTED, DM_BACKGROUND, DM_URGENT };

/* A huge page arrives whole only in a window that has no page table. */
enum dm_pmd_state {
    DM_PMD_TABLE,
    DM_PMD_NONE,
    DM_PMD_FAULTED /* it had none, but a fault may have made an empty one since */
};

/* What is mapped where a wanted page has no content. */
enum dm_fill {
    DM_FILL_SHARED, /* the zero page, which takes RAM only when it is written to */
    DM_FILL_PRIVATE
};

/* Reasons to be in place, whatever its groups say. */
enum dm_pin {
    DM_PIN_HELD = 1,
    DM_PIN_RELEASING = 2, /* it is about to leave its last group */
    DM_PIN_NEEDED = 4     /* by a stalled instruction */
};

/* What a page counts as. Those from DM_KEPT on take RAM. */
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
    DM_QUEUE_INSTALL_URGENT,
    DM_QUEUE_INSTALL_BACKGROUND,
    DM_QUEUE_READ_URGENT,
    DM_QUEUE_READ_BACKGROUND,
    DM_QUEUE_SETTLE,   /* wait for a madvise to finish */
    DM_QUEUE_PIN,      /* apply a hold or a soft lock */
    DM_QUEUE_ACTIVATE, /* what is left of it was touched while it cooled */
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

/* Pages of an image that are in a frame. */
struct dm_frame_pages {
    struct dm_ram ram;
    struct dm_bitmap pages;
    size_t span;   /* of its part of the frame */
    size_t bytes;  /* of RAM, as counted */
    bool gathered; /* they lie side by side; if not, each at its own offset */
    bool intact;   /* the frame's huge page is still there, and can be used again */
};

/*
 * An extent's pages, where they are not at their address. A read or write refers to the image, so
 * the extent can be split, moved or dropped at any moment. Only for that time do several extents
 * share one, or does it have pages that no extent misses.
 */
struct dm_image {
    struct dm_list extents;
    struct dm_list link;  /* in a transfer or a worker's job, which owns it for that time */
    struct dm_part *part; /* of a transfer */
    struct dm_copy *copy; /* in the store; its pages may be mapped as well, and changed since */
    struct dm_frame_pages *isolated; /* moved aside; or null */
    struct dm_frame_pages *staged;   /* read, and to be installed next; or null */
    uint32_t size;
    uint8_t pool;
    bool saved;       /* the copy is up to date with the isolated pages */
    bool from_source; /* what is missing is in the user's file */
    bool compacting;  /* the copy is to be moved out of its garbage */
};

/* How an extent's pages were last counted. The others are untouched. */
struct dm_count {
    uint16_t stored, coming, isolated, mapped;
    enum dm_residency isolated_as : 8, mapped_as : 8;
    bool soft;
};

/* A run of pages that belong to the same groups. Its sets count pages from its start. */
struct dm_extent {
    struct dm_node node;
    struct dm_list members;
    struct dm_list work;    /* in its queue */
    struct dm_list sibling; /* in its image */
    struct dm_image *image; /* may be null if nothing is missing */
    struct dm_source *source;
    uint64_t source_offset;
    struct dm_history *history; /* in an adaptive group; may be null */

    /* Only dm_extent_set_pages changes these two. A page that is mapped is the truth regardless. */
    struct dm_bitmap mapped;  /* for the counts; the kernel may have taken some since */
    struct dm_bitmap missing; /* they have content, and the image has it */
    struct dm_bitmap wanted;  /* to be mapped, with `urgency`; of a vast extent, all or none */
    struct dm_count counted;

    uint32_t keepers[DM_LEVELS];         /* its members, by their units' level */
    uint32_t soft_keepers;               /* those that are active and soft-locked */
    uint32_t unshared_after;             /* the count of forks at that time, plus one; or 0 */
    uint32_t removed_start, removed_end; /* offsets that a madvise may still act on */
    uint32_t removed_round;              /* the grace period that settles it */
    uint16_t image_page;                 /* its first, in its image */
    struct dm_refaults refaults;
    uint8_t removals;   /* since it was last settled */
    uint8_t trouble;    /* the errno that kept it from leaving */
    uint8_t unreadable; /* the errno of its last load */
    uint8_t pool;

    enum dm_place place : 4;
    enum dm_urgency urgency : 4;
    enum dm_residency residency : 4; /* of the pages that matter most */
    enum dm_pmd_state pmd : 4;
    enum dm_fill fill : 4;
    enum dm_queue queue : 8;

    uint8_t pins; /* of enum dm_pin */

    /* What it is. */
    bool own;       /* in a mapping of the runtime's */
    bool file_born; /* code or data that was a file's */
    bool large;     /* part of one object or block, which is likely to be filled if it is begun */
    bool ends_mapping; /* it was split here for that reason, and is not joined again */

    /* Of a map, whose changes are written back. */
    bool write_protected;
    bool written;   /* a thread waits to write to it */
    bool unflushed; /* it may differ from its source */
    bool flushing;  /* a write-back has been asked for */
    bool diverged;  /* its source does not have its bytes: it is evicted to the store */

    bool referenced;   /* its mapped pages were touched after the others were isolated */
    bool maybe_mapped; /* so may pages be that are not on record as such */
    bool interrupted;  /* so may some of the wanted ones */
    bool exposed;      /* unprotected and without holes, as a hold promises */
    bool deferred;     /* see DM_QUEUE_DEFERRED */
    bool lock_tried;   /* mlock has been tried for its soft lock */
    bool mlocked;      /* and worked */
};

/* What is special about a source. The paths that load and evict know no more of it than this. */
struct dm_source_ops {
    size_t grain; /* how much one access brings in */
    void (*installed)(const struct dm_extent *extent);
    bool (*may_isolate)(const struct dm_extent *extent);
    /* If it is read-only, sees to it that a write raises SIGSEGV, and returns true. */
    bool (*forbid_writes)(const struct dm_extent *extent);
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
    struct dm_adaptive adaptive;
    struct dm_sequences sequences;
    struct dm_dense_credit credit;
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
    uint64_t lock_visit; /* see lib/pager/reclaim/locks.c */
    bool piecewise;      /* paged by extent */
    bool by_page;        /* and its faults bring single pages */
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
    size_t ram[DM_PAGED_POOLS]; /* of mapped pages and of images */
    size_t soft_bytes;          /* kept, or coming, for soft locks */
    size_t claimed;             /* the sizes of the units that are being loaded */
    dmem_stats stats[DM_PAGED_POOLS];
    bool unflushed;     /* an extent has become so since the last periodic write-back */
    bool unlocked;      /* an extent may still be under mlock for a soft lock that has ended */
    bool recounted;     /* a residency has changed since the pager began to step its tasks */
    unsigned precedent; /* see policy/adaptive.h */
    uint64_t now;       /* when the pager last looked at the clock */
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

static inline size_t dm_extent_pages(const struct dm_extent *extent)
{
    return dm_extent_size(extent) / dm_page();
}

static inline struct dm_bitmap dm_extent_all(const struct dm_extent *extent)
{
    return dm_bitmap_range(0, dm_extent_pages(extent));
}

/* The number of the page at `address`, and the addresses of a run of such numbers. */
static inline size_t dm_extent_page(const struct dm_extent *extent, uintptr_t address)
{
    return (address - extent->node.start) / dm_page();
}

static inline struct dm_range dm_extent_run(const struct dm_extent *extent, struct dm_range run)
{
    return (struct dm_range){extent->node.start + run.start * dm_page(),
                             extent->node.start + run.end * dm_page()};
}

static inline bool dm_extent_has_mapped(const struct dm_extent *extent)
{
    return extent->place == DM_PRESENT || extent->place == DM_PARTIAL;
}

static inline bool dm_extent_is_pinned(const struct dm_extent *extent, unsigned pins)
{
    return (extent->pins & pins) != 0;
}

/* The caller calls dm_extent_changed. */
static inline void dm_extent_pin(struct dm_extent *extent, enum dm_pin pin, bool pinned)
{
    extent->pins = (uint8_t)(pinned ? extent->pins | pin : extent->pins & ~pin);
}

/* Null unless it is in a map. */
static inline const struct dm_source_ops *dm_extent_ops(const struct dm_extent *extent)
{
    return extent->source != NULL ? extent->source->ops : NULL;
}

/* The internal group of the extent's map, or null. */
static inline struct dm_group *dm_map_group(const struct dm_extent *extent)
{
    return extent->source != NULL ? extent->source->group : NULL;
}

/* How much of an ABSENT extent one access brings in, at most. */
static inline size_t dm_extent_grain(const struct dm_extent *extent)
{
    return dm_extent_ops(extent) != NULL ? dm_extent_ops(extent)->grain : DM_WINDOW;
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
