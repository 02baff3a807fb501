/* The program keeps its allocator. These only count what it hands out. */
#include "preload/preload.h"

#include "preload/next.h"

#include <errno.h>
#include <string.h>

/* No allocator moves a smaller block with mremap. */
#define REMAPPED_MIN (64 * DM_KIB)

#define CALLER ((uintptr_t)__builtin_return_address(0))

/* Makes `call`, which allocates `size` bytes or returns null. */
#define COUNTED(size, call)                    \
    __extension__({                            \
        unsigned nesting = enter(CALLER);      \
        leave(nesting, dm_next()->call, size); \
    })

static inline unsigned enter(uintptr_t caller)
{
    unsigned before = dm_self.nesting;
    bool linker = caller - dm_run.linker.start < dm_run.linker.end - dm_run.linker.start;

    dm_self.nesting = before + (linker ? DM_IN_LINKER : DM_IN_ALLOCATOR);
    return before;
}

static inline void *leave(unsigned before, void *block, size_t size)
{
    bool linker = dm_self.nesting >= DM_IN_LINKER;

    dm_self.nesting = before;
    if (block != NULL && linker)
        dm_self.counted += size;
    else if (block != NULL)
        dm_note_growth(size);
    return block;
}

static inline bool wants_arena(void)
{
    return __builtin_expect(dm_self.own | dm_self.in_arena, 0);
}

static inline void *from_arena(size_t size)
{
    return wants_arena() ? dm_arena_alloc(size) : NULL;
}

DM_EXPORT void *malloc(size_t size)
{
    void *block = from_arena(size);

    return block != NULL ? block : COUNTED(size, malloc(size));
}

DM_EXPORT void *calloc(size_t nmemb, size_t size)
{
    size_t total;
    void *block = __builtin_mul_overflow(nmemb, size, &total) ? NULL : from_arena(total);

    return block != NULL ? block : COUNTED(total, calloc(nmemb, size));
}

static void *grow_in_arena(void *block, size_t size)
{
    void *grown = dm_arena_alloc(size);

    if (grown == NULL)
        grown = dm_next()->malloc(size);
    if (grown != NULL && block != NULL) {
        memcpy(grown, block, dm_min(size, dm_arena_size_of(block)));
        dm_arena_free(block);
    }
    return grown;
}

DM_EXPORT void *realloc(void *ptr, size_t size)
{
    if (dm_arena_has(ptr) || (ptr == NULL && wants_arena()))
        return grow_in_arena(ptr, size);

    uintptr_t old = (uintptr_t)ptr;
    unsigned nesting = enter(CALLER);
    void *block = dm_next()->realloc(ptr, size);

    if (block != NULL && (uintptr_t)block != old && size >= REMAPPED_MIN)
        dm_note_move((struct dm_range){(uintptr_t)block, (uintptr_t)block + size});

    /* A buffer that grows in place by small steps would otherwise be counted anew at each. */
    size_t had = (uintptr_t)block == old && old == dm_self.resized ? dm_self.resized_to : 0;
    dm_self.resized = (uintptr_t)block;
    dm_self.resized_to = size;
    return leave(nesting, block, dm_less(size, had));
}

/* Some allocators set a thread up at its first free, even of null, as at the runtime's exits. */
DM_EXPORT void free(void *ptr)
{
    if (dm_arena_has(ptr))
        dm_arena_free(ptr);
    else if (ptr != NULL)
        dm_next()->free(ptr);
}

DM_EXPORT void *aligned_alloc(size_t alignment, size_t size)
{
    return COUNTED(size, aligned_alloc(alignment, size));
}

DM_EXPORT void *memalign(size_t alignment, size_t size)
{
    return COUNTED(size, memalign(alignment, size));
}

DM_EXPORT void *valloc(size_t size)
{
    return COUNTED(size, valloc(size));
}

DM_EXPORT int posix_memalign(void **memptr, size_t alignment, size_t size)
{
    unsigned nesting = enter(CALLER);
    int result = dm_next()->posix_memalign(memptr, alignment, size);

    (void)leave(nesting, result == 0 ? *memptr : NULL, size);
    return result;
}

/*
 * Once a library has extended printf, as libquadmath does, every snprintf reads the tables that
 * these allocate, also on the threads that serve faults.
 */

#define IN_ARENA(call)                \
    __extension__({                   \
        bool before = dm_use_arena(); \
        int result = dm_next()->call; \
        dm_self.in_arena = before;    \
        result;                       \
    })

DM_EXPORT int register_printf_specifier(int spec, printf_function func,
                                        printf_arginfo_size_function arginfo)
{
    return IN_ARENA(register_printf_specifier(spec, func, arginfo));
}

DM_EXPORT int register_printf_modifier(const wchar_t *str)
{
    return IN_ARENA(register_printf_modifier(str));
}

DM_EXPORT int register_printf_type(printf_va_arg_function fct)
{
    return IN_ARENA(register_printf_type(fct));
}

/* Keys past the first block get memory from calloc, which a forked child clears before any handler.
 */
DM_EXPORT int pthread_setspecific(pthread_key_t key, const void *pointer)
{
    return IN_ARENA(pthread_setspecific(key, pointer));
}
