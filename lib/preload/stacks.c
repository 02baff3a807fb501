/*
 * A thread's descriptor must never be evicted: the kernel writes to it as the thread exits, when it
 * no longer waits for a page, and a forked child walks all descriptors before any handler runs. It
 * outlives its thread, in the C library's cache of stacks, and nothing announces its end.
 *
 * Its layout is private, but for the head of the robust list, which the kernel defines. "The
 * descriptor" here is the address of that.
 */
#include "preload/preload.h"

#include "os/sys.h"
#include "os/tasks.h"

#include <linux/futex.h>
#include <pthread.h>
#include <stdatomic.h>

#ifdef __x86_64__
#define DESCRIPTOR_ALIGNMENT 64
#else
#define DESCRIPTOR_ALIGNMENT 16
#endif

static struct {
    size_t depth;      /* of a descriptor, below the top of its stack */
    long futex_offset; /* the same in each */
    _Atomic size_t expected, largest;
} stacks;

bool dm_stack_of_self(struct dm_range *stack)
{
    bool before = dm_use_arena();
    pthread_attr_t attributes;
    void *start = NULL;
    size_t size = 0;

    if (pthread_getattr_np(pthread_self(), &attributes) == 0) {
        (void)pthread_attr_getstack(&attributes, &start, &size);
        (void)pthread_attr_destroy(&attributes);
    }
    dm_self.in_arena = before;
    *stack = (struct dm_range){(uintptr_t)start, (uintptr_t)start + size};
    return size != 0;
}

void dm_stacks_calibrate(void)
{
    const struct robust_list_head *head = (void *)dm_task_control_block(0);
    struct dm_range stack;

    if (head != NULL && dm_stack_of_self(&stack)) {
        stacks.depth = stack.end - (uintptr_t)head;
        stacks.futex_offset = head->futex_offset;
    }
}

/* Requeueing no waiters only compares, and gives an error where a load would raise a signal. */
static bool has_word(uintptr_t address, uintptr_t word)
{
    const union {
        uintptr_t word;
        uint32_t halves[sizeof word / sizeof(uint32_t)];
    } value = {word};

    for (size_t i = 0; i < DM_COUNT(value.halves); i++, address += sizeof(uint32_t)) {
        if (dm_sys(futex, address, FUTEX_CMP_REQUEUE_PRIVATE, 0, 0, address, value.halves[i]) < 0)
            return false;
    }
    return true;
}

bool dm_descriptor_is_at(uintptr_t descriptor)
{
    return stacks.depth == 0 ||
           has_word(descriptor + offsetof(struct robust_list_head, futex_offset),
                    (uintptr_t)stacks.futex_offset);
}

/* A stack's size need not be whole pages. An empty robust list points to its own head. */
uintptr_t dm_descriptor_below(uintptr_t top)
{
    for (size_t slack = 0; stacks.depth != 0 && slack < dm_page(); slack += DESCRIPTOR_ALIGNMENT) {
        uintptr_t head = top - stacks.depth - slack;
        if (has_word(head, head) && dm_descriptor_is_at(head))
            return head;
    }
    return 0;
}

void dm_stacks_expect(size_t size)
{
    size_t largest = stacks.largest;

    while (largest < size && !atomic_compare_exchange_weak(&stacks.largest, &largest, size))
        ;
    stacks.expected++;
}

void dm_stacks_arrived(void)
{
    stacks.expected--;
}

void dm_stacks_after_fork(void)
{
    stacks.expected = 0;
}

size_t dm_stacks_expected_bytes(void)
{
    size_t count = stacks.expected;

    return count * stacks.largest;
}
