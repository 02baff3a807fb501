/*
 * The library that `dmemctl run` preloads. It puts a program's private, writable, anonymous memory
 * into one adaptive group of a hidden copy of the pager.
 *
 * The program's threads may be on stacks that are paged, and may hold any lock. So they only count
 * what they allocate, and leave requests for one thread, the watcher, which calls the pager.
 */
#ifndef DM_PRELOAD_PRELOAD_H
#define DM_PRELOAD_PRELOAD_H

#include "base/common.h"
#include "pager/pager.h"

#include <signal.h>

#define DM_EXPORT __attribute__((visibility("default")))

/* Any other model would reach this through the dynamic linker, whose records are paged. */
#define DM_THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

/* What a thread is in the middle of. */
struct dm_self {
    size_t counted;    /* bytes allocated, and not reported yet */
    unsigned nesting;  /* a sum of the DM_IN_ values below */
    bool own;          /* it acts for the runtime, and has signals blocked: wrappers step aside */
    bool in_arena;     /* what it allocates must not be paged, as is so whenever it is `own` */
    uintptr_t resized; /* the block that realloc last gave it, and the size */
    size_t resized_to;
};

enum {
    DM_IN_ALLOCATOR = 1,   /* it may hold a lock, and must not start threads */
    DM_IN_LINKER = 1 << 16 /* it may hold a lock that starting threads need, and must not wait */
};

extern DM_THREAD_LOCAL struct dm_self dm_self;

/* Sets `dm_self.own`, and returns what to restore it to. */
static inline bool dm_act_for_runtime(void)
{
    bool before = dm_self.own;

    dm_self.own = true;
    return before;
}

/* The same for `dm_self.in_arena`. A signal handler that interrupts this still gets the wrappers.
 */
static inline bool dm_use_arena(void)
{
    bool before = dm_self.in_arena;

    dm_self.in_arena = true;
    return before;
}

/* ---- init.c ---- */

/* Set by the constructor. */
struct dm_run {
    uint64_t idle;      /* 0 if unset */
    size_t working_set; /* 0 if unset */
    struct dm_range linker;
    bool own_malloc; /* the executable defines malloc, so the wrapper is never called */
};

extern struct dm_run dm_run;

dmem_result dm_run_read_settings(struct dm_settings *settings, struct dm_error *error);

/* Those of the codec and the cipher. It calls dlopen. */
dmem_result dm_run_open_libraries(const struct dm_store_settings *store, struct dm_error *error);

/* Whether these DMEM_CAP_ bits are enough for a program that holds nothing. */
bool dm_run_is_possible(unsigned features);

/* ---- arena.c ---- */

/* Memory that is never paged, for what the C library allocates on the runtime's behalf. */

#define DM_ARENA_SIZE (4 * DM_MIB)

extern char dm_arena[DM_ARENA_SIZE];

static inline bool dm_arena_has(const void *block)
{
    return (uintptr_t)block - (uintptr_t)dm_arena < DM_ARENA_SIZE;
}

/* Returns zeroed memory, or null. Lock-free. */
void *dm_arena_alloc(size_t size);
void dm_arena_free(void *block);
size_t dm_arena_size_of(const void *block);

/* ---- environment.c ---- */

/* Copies the environment, for the runtime's getenv. */
void dm_environment_save(char **environment);
char *dm_saved_getenv(const char *name);
char *dm_saved_secure_getenv(const char *name);

/* ---- gate.c ---- */

/*
 * The one lock. It guards the runtime's state, the watcher's mailbox, the exclusions and each scan.
 * Its holder has signals blocked, cannot be cancelled, and acts for the runtime.
 */

enum dm_entry {
    DM_ENTRY_PLAIN,
    DM_ENTRY_BLOCKING, /* the holder will take locks of the C library's or the allocator's */
    DM_ENTRY_OPTIONAL, /* the caller may hold such a lock, and gives way to a blocking holder */
    DM_ENTRY_TRY       /* gives way to any holder */
};

/* Also fails for the runtime itself, and in a child that the fork handlers have not seen. */
bool dm_gate_enter(enum dm_entry entry);

/* Restores the signal mask and errno. */
void dm_gate_leave(void);

/* Makes it this process's: at the start, and in a forked child. */
void dm_gate_adopt(void);

/* Closes it for good, in a child that has the runtime's memory but none of its threads. */
void dm_gate_disown(void);

/* ---- runtime.c ---- */

/* When paging starts and stops. */

#define DM_COUNT_BATCH (256 * DM_KIB)

void dm_runtime_init(void);
void dm_runtime_report_growth(void);

/* Call it once the memory is mapped, and before the program can touch it. */
static inline void dm_note_growth(size_t bytes)
{
    dm_self.counted += bytes;
    if (__builtin_expect(dm_self.counted >= DM_COUNT_BATCH, 0))
        dm_runtime_report_growth();
}

/* Makes `bytes` ordinary memory until they are unmapped. */
void dm_exclude(struct dm_range bytes);

/* The same for a stack, for as long as dm_descriptor_is_at(descriptor). */
void dm_exclude_stack(struct dm_range bytes, uintptr_t descriptor);

/* Paged memory may have been moved to `bytes`, where others that have gone were excluded. */
void dm_note_move(struct dm_range bytes);

/* These need the gate. Those that bring memory back return false if some cannot be read. */

bool dm_runtime_is_running(void);

/* Makes `bytes` ordinary memory until the next scan. */
bool dm_runtime_release(struct dm_range bytes);

/* Brings everything back and ends the threads. That, and starting, needs a blocking entry. */
bool dm_runtime_stop(void);
void dm_runtime_start_if_large(void);

enum dm_veto {
    DM_VETO_UNREADY = 1, /* the constructor has not run, or found no settings */
    DM_VETO_LOCKED = 2,  /* mlockall */
    DM_VETO_FAILED = 4   /* for good */
};

/* The runtime does not start while there is a veto. */
void dm_runtime_veto(enum dm_veto veto, bool raised);

/* After dm_pager_fork_child. */
void dm_runtime_continue_in_child(void);

/* ---- watcher.c ---- */

/* All but dm_watcher_allowance need the gate. */

/* Starts the pager too, unless it has been `inherited`. */
bool dm_watcher_start(bool inherited);
bool dm_watcher_stop(void);

/* In a forked child that has a pager and no watcher. The caller's stack must not be paged. */
void dm_watcher_stop_pager(void);

/* Pages all new memory, and waits until it fits. Returns false if some had to be left for later. */
bool dm_watcher_scan(size_t grown);
bool dm_watcher_release(struct dm_range pages);

/* How much the program may allocate before it has to wait for a scan. */
size_t dm_watcher_allowance(void);

/* ---- scan.c ---- */

/* On a new watcher. It keeps the list of mappings open, since chroot may put that out of reach. */
void dm_scan_init(bool query);

/* Adds what can be paged to the group. Returns false if some had to be left for later. */
bool dm_scan(dmem_group group);

/* ---- stacks.c ---- */

/* Recognising the stacks of threads, by the descriptor that the C library keeps at their top. */

/* On a thread whose stack is whole pages. */
void dm_stacks_calibrate(void);

/* The calling thread's stack. Returns false if it cannot be found. */
bool dm_stack_of_self(struct dm_range *stack);

/* Safe for any address. */
bool dm_descriptor_is_at(uintptr_t descriptor);

/* The descriptor of a stack that ends at `top`, or 0 if there seems to be none. */
uintptr_t dm_descriptor_below(uintptr_t top);

/* A stack of about `size` bytes is about to be made, and then has been excluded. */
void dm_stacks_expect(size_t size);
void dm_stacks_arrived(void);
void dm_stacks_after_fork(void);

/* The most that expected stacks can take together; 0 if there are none. */
size_t dm_stacks_expected_bytes(void);

/* ---- wrap_threads.c ---- */

/* Counts the calling thread as the program's only one, or its first. */
void dm_threads_count_main(bool only);

/* ---- wrap_process.c ---- */

void dm_follow_forks(void);

/* Hooks for calls that come both through the C library's functions and through syscall. */

/*
 * Around making a child that the fork handlers will not see. If the first returns false, errno is
 * set and the call must not be made.
 */
bool dm_before_clone(uint64_t flags, bool *entered);
void dm_after_clone(bool entered, bool in_child);

/* Around a call that needs the process to have a single thread. */
bool dm_before_solo_call(void);
void dm_after_solo_call(bool entered);

#endif
