#include "heap/bias.h"

#include "heap/shelf.h"
#include "os/sys.h"
#include "os/thread.h"

#include <limits.h>
#include <linux/membarrier.h>
#include <unistd.h>

/* Each revocation doubles the claims that ownership takes, so that its barrier is paid off. */
#define CLAIMS_MIN 16U
#define DOUBLINGS_MAX 6

#define PATIENCE (2 * DM_MILLISECOND)
#define SPINS 200
#define NAP (50 * DM_MICROSECOND)

/* For threads that have no record of their own: not yet, no longer, or for want of memory. */
static struct dm_visitor stranger;

_Thread_local struct dm_visitor *dm_self = &stranger;
_Alignas(DM_CACHE_LINE) _Atomic uint32_t dm_gate_closed;

static _Atomic bool barrier_works;
static _Atomic bool ever_owned;
static _Atomic pid_t closed_in;

/* Other fork handlers may free while their own thread keeps the gate closed. */
static _Thread_local bool keeps_gate __attribute__((tls_model("initial-exec")));

static struct {
    pthread_mutex_t mutex; /* also held for as long as the gate is closed */
    struct dm_shelf records;
    struct dm_visitor *all, *vacant;
    unsigned count;
    pthread_key_t exit_key;
    bool has_exit_key;
} visitors = {.mutex = PTHREAD_MUTEX_INITIALIZER, .all = &stranger};

/* ---- Threads ---- */

static void vacate(struct dm_visitor *visitor)
{
    atomic_store(&visitor->alive, false);
    visitor->next_vacant = visitors.vacant;
    visitors.vacant = visitor;
}

static void on_thread_exit(void *visitor)
{
    dm_self = &stranger;
    (void)pthread_mutex_lock(&visitors.mutex);
    vacate(visitor);
    (void)pthread_mutex_unlock(&visitors.mutex);
}

static bool set_up(void)
{
    if (!visitors.has_exit_key) {
        long commands = dm_sys(membarrier, MEMBARRIER_CMD_QUERY);
        atomic_store(&barrier_works,
                     commands > 0 && (commands & MEMBARRIER_CMD_PRIVATE_EXPEDITED) != 0);
        visitors.has_exit_key = pthread_key_create(&visitors.exit_key, on_thread_exit) == 0;
    }
    return visitors.has_exit_key;
}

static struct dm_visitor *take_visitor(void)
{
    struct dm_visitor *visitor = visitors.vacant;

    if (visitor != NULL) {
        visitors.vacant = visitor->next_vacant;
    } else if ((visitor = dm_shelf_take(&visitors.records, sizeof *visitor)) != NULL) {
        visitor->number = ++visitors.count;
        visitor->next = visitors.all;
        visitors.all = visitor;
    }
    return visitor;
}

static void introduce_self(void)
{
    (void)pthread_mutex_lock(&visitors.mutex);
    struct dm_visitor *visitor = set_up() ? take_visitor() : NULL;
    if (visitor != NULL)
        atomic_store(&visitor->alive, true);
    (void)pthread_mutex_unlock(&visitors.mutex);
    if (visitor == NULL)
        return;
    /* In this order: pthread_setspecific may call malloc, and that may lead here. */
    dm_self = visitor;
    if (pthread_setspecific(visitors.exit_key, visitor) != 0)
        on_thread_exit(visitor);
}

/* ---- Waiting for owners ---- */

static bool membarrier(int command)
{
    return syscall(SYS_membarrier, command, 0, 0) == 0;
}

/* Registering takes milliseconds, so it is put off: most programs never get here. */
static void barrier_on_all_threads(void)
{
    if (membarrier(MEMBARRIER_CMD_PRIVATE_EXPEDITED) ||
        (membarrier(MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) &&
         membarrier(MEMBARRIER_CMD_PRIVATE_EXPEDITED)))
        return;
    /* A sandbox has closed in since. No store stays in a processor's buffer for this long. */
    atomic_store(&barrier_works, false);
    for (uint64_t until = dm_now() + 10 * DM_MILLISECOND; dm_now() < until;)
        dm_sleep(DM_MILLISECOND);
}

/* An owner wakes nobody. It leaves within nanoseconds, unless it is waiting for the pager. */
static void be_patient(unsigned *rounds)
{
    if (*rounds < SPINS)
        ++*rounds;
    else
        dm_sleep(NAP);
}

/* ---- The gate ---- */

struct dm_visitor *dm_gate_enter(void)
{
    if (dm_self == &stranger && !keeps_gate)
        introduce_self();
    for (struct dm_visitor *self = dm_self;;) {
        bool nested = atomic_fetch_add(&self->past_gate, 1) != 0 && self != &stranger;
        if (atomic_load(&dm_gate_closed) == 0 || keeps_gate || nested)
            return self;
        dm_gate_leave(self);
        dm_await_change(&dm_gate_closed, 1, 0);
    }
}

void dm_gate_leave(struct dm_visitor *self)
{
    if (self == &stranger)
        atomic_fetch_sub(&self->past_gate, 1);
    else
        atomic_store_explicit(&self->past_gate, atomic_load(&self->past_gate) - 1,
                              memory_order_release);
}

static bool others_may_own(void)
{
    for (const struct dm_visitor *visitor = visitors.all; visitor != NULL; visitor = visitor->next)
        if (visitor != dm_self && atomic_load(&visitor->alive))
            return true;
    return false;
}

static bool leaves_by(const struct dm_visitor *visitor, uint64_t deadline)
{
    unsigned rounds = 0;

    while (atomic_load(&visitor->past_gate) != 0 || atomic_load(&visitor->inside) != NULL) {
        if (dm_now() > deadline)
            return false;
        be_patient(&rounds);
    }
    return true;
}

/* Closes the gate. Returns a thread that is still inside after `patience`, or null. */
static const struct dm_visitor *close_and_wait(uint64_t patience)
{
    (void)pthread_mutex_lock(&visitors.mutex);
    keeps_gate = true;
    atomic_store(&closed_in, getpid());
    atomic_store(&dm_gate_closed, 1);
    if (atomic_load(&ever_owned) && others_may_own())
        barrier_on_all_threads();

    uint64_t deadline = dm_now() + patience;
    const struct dm_visitor *visitor = visitors.all;
    while (visitor != NULL && leaves_by(visitor, deadline))
        visitor = visitor->next;
    return visitor;
}

/* One thread may be in a long load. The others go on meanwhile, and it may be waiting for one. */
void dm_gate_close(void)
{
    const struct dm_visitor *straggler;

    for (uint64_t patience = PATIENCE; (straggler = close_and_wait(patience)) != NULL;
         patience *= 2) {
        dm_gate_open();
        (void)leaves_by(straggler, dm_now() + 4 * patience);
    }
}

bool dm_gate_is_kept(void)
{
    return keeps_gate || (atomic_load(&dm_gate_closed) != 0 && atomic_load(&closed_in) != getpid());
}

void dm_gate_open(void)
{
    keeps_gate = false;
    atomic_store(&dm_gate_closed, 0);
    dm_futex_wake(&dm_gate_closed, INT_MAX);
    (void)pthread_mutex_unlock(&visitors.mutex);
}

void dm_gate_open_in_child(void)
{
    for (struct dm_visitor *visitor = visitors.all; visitor != NULL; visitor = visitor->next) {
        /* Its thread may have been just about to find the gate closed. */
        atomic_store(&visitor->past_gate, 0);
        atomic_store(&visitor->inside, NULL);
        if (visitor != dm_self && atomic_load(&visitor->alive))
            vacate(visitor);
    }
    dm_gate_open();
}

/* ---- Locks ---- */

/* Returns whether the owner was inside. */
static bool take_from_owner(struct dm_bias *lock, const struct dm_visitor *self)
{
    const struct dm_visitor *owner = atomic_load(&lock->owner);
    unsigned rounds = 0;

    if (owner == NULL || owner == self)
        return false;
    atomic_store(&lock->owner, NULL);
    lock->claimant = NULL;
    if (!atomic_load(&owner->alive))
        return false;
    if (lock->revocations < DOUBLINGS_MAX)
        lock->revocations++;
    barrier_on_all_threads();
    while (atomic_load(&owner->inside) == lock)
        be_patient(&rounds);
    return rounds != 0;
}

bool dm_bias_lock(struct dm_bias *lock, const struct dm_visitor *self)
{
    bool held = pthread_mutex_trylock(&lock->mutex) != 0;

    if (held)
        (void)pthread_mutex_lock(&lock->mutex);
    return take_from_owner(lock, self) || held;
}

bool dm_bias_try_lock(struct dm_bias *lock, const struct dm_visitor *self)
{
    const struct dm_visitor *owner = atomic_load(&lock->owner);

    if (owner != NULL && owner != self && atomic_load(&owner->alive))
        return false;
    if (pthread_mutex_trylock(&lock->mutex) != 0)
        return false;
    (void)take_from_owner(lock, self);
    return true;
}

void dm_bias_unlock(struct dm_bias *lock)
{
    (void)pthread_mutex_unlock(&lock->mutex);
}

void dm_bias_claim(struct dm_bias *lock, struct dm_visitor *self)
{
    if (lock->claimant != self) {
        lock->claimant = self;
        lock->claims = 0;
    }
    if (lock->claims < CLAIMS_MIN << lock->revocations) {
        lock->claims++;
    } else if (self != &stranger && atomic_load(&barrier_works) &&
               atomic_load(&lock->owner) != self) {
        atomic_store(&ever_owned, true);
        atomic_store(&lock->owner, self);
    }
}

void dm_bias_reset(struct dm_bias *lock)
{
    atomic_store(&lock->owner, NULL);
    lock->claimant = NULL;
    lock->revocations = 0;
}
