/*
 * A lock that costs its usual holder no atomic instruction, and a gate in front of all such locks.
 *
 * A thread that takes a lock's mutex many times in a row becomes its owner. From then on it only
 * notes that it is inside, and checks that it still owns the lock. Whoever else wants the lock
 * takes the mutex, clears the owner, and has the kernel run a memory barrier on every thread. After
 * that the owner either is seen inside, and is waited for, or will see that it owns nothing.
 *
 * The gate works the same way, and lets fork wait for threads instead of taking every lock.
 */
#ifndef DM_HEAP_BIAS_H
#define DM_HEAP_BIAS_H

#include "base/common.h"

#include <pthread.h>
#include <stdatomic.h>

#define DM_LIKELY(condition) __builtin_expect(!!(condition), 1)
#define DM_UNLIKELY(condition) __builtin_expect(!!(condition), 0)

/* A thread's record. It outlives the thread, and passes to a new one with the locks it owns. */
struct dm_visitor {
    _Atomic(const struct dm_bias *) inside; /* the lock that it holds as the owner */
    _Atomic unsigned past_gate;
    _Atomic bool alive;
    unsigned number;
    struct dm_visitor *next, *next_vacant;
};

/* Starts as all zeros. */
struct dm_bias {
    _Atomic(struct dm_visitor *) owner; /* written under the mutex */
    pthread_mutex_t mutex;
    const struct dm_visitor *claimant; /* under the mutex, like the rest */
    uint16_t claims;                   /* in a row */
    uint8_t revocations;
};

/* Until a thread first passes the gate, this is a shared record that owns nothing. */
extern _Thread_local struct dm_visitor *dm_self
    __attribute__((tls_model("initial-exec"), visibility("hidden")));
extern _Atomic uint32_t dm_gate_closed __attribute__((visibility("hidden")));

static inline void dm_bias_leave(struct dm_visitor *self)
{
    atomic_store_explicit(&self->inside, NULL, memory_order_release);
}

/* Takes the lock if this thread owns it. Pair success with dm_bias_leave. It does not nest. */
static inline bool dm_bias_enter(const struct dm_bias *lock, struct dm_visitor *self)
{
    if (DM_UNLIKELY(atomic_load_explicit(&lock->owner, memory_order_relaxed) != self))
        return false;
    atomic_store_explicit(&self->inside, lock, memory_order_release);
    atomic_signal_fence(memory_order_seq_cst);
    if (DM_LIKELY(atomic_load(&lock->owner) == self && atomic_load(&dm_gate_closed) == 0))
        return true;
    dm_bias_leave(self);
    return false;
}

/* Every other lock of the allocator is taken between these two, or inside an owned lock. */
struct dm_visitor *dm_gate_enter(void);
void dm_gate_leave(struct dm_visitor *self);

/* Waits until no other thread is past the gate or inside a lock, and keeps them out. */
void dm_gate_close(void);
void dm_gate_open(void);
void dm_gate_open_in_child(void);

/* Whether this thread is in the midst of a fork, where the pager cannot serve it. */
bool dm_gate_is_kept(void);

/* Takes the lock, from its owner if need be. Returns whether it had to wait for a holder. */
bool dm_bias_lock(struct dm_bias *lock, const struct dm_visitor *self);

/* Fails if the lock is held, or a running thread other than this one owns it. */
bool dm_bias_try_lock(struct dm_bias *lock, const struct dm_visitor *self);
void dm_bias_unlock(struct dm_bias *lock);

/* With the lock taken: counts toward owning it. */
void dm_bias_claim(struct dm_bias *lock, struct dm_visitor *self);

/* With the lock taken: forgets its owner and its history. */
void dm_bias_reset(struct dm_bias *lock);

#endif
