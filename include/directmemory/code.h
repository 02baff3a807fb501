/* Putting functions in a group. */
#ifndef DIRECTMEMORY_CODE_H
#define DIRECTMEMORY_CODE_H

#include <directmemory/group.h>

/*
 *     DMEM_CODE_SECTION(boss);                       once, in the file that has the functions
 *     DMEM_CODE(boss) int fight(int round) { ... }
 *     dmem_block block = DMEM_CODE_BLOCK(boss);
 *
 * The section starts and ends on a page boundary, so no other code shares its pages.
 */

/* The largest page that a kernel for this architecture may use. */
#if defined(__x86_64__) || defined(__i386__)
#define DMEM_CODE_ALIGNMENT "4096"
#else
#define DMEM_CODE_ALIGNMENT "65536"
#endif

/* The compiler puts functions in subsection 0, so the padding in subsection 1 follows them. */
#define DMEM_CODE_SECTION(name)                                               \
    __asm__(".pushsection dmem_code_" #name ",\"ax\",%progbits\n"             \
            ".subsection 1\n"                                                 \
            ".balign " DMEM_CODE_ALIGNMENT "\n"                               \
            ".popsection");                                                   \
    extern char dmem_code_start_##name[] __asm__("__start_dmem_code_" #name); \
    extern char dmem_code_stop_##name[] __asm__("__stop_dmem_code_" #name)

/* Marks a function as part of a section. An inlined or cloned copy would lie outside it. */
#ifdef __clang__
#define DMEM_CODE(name) __attribute__((section("dmem_code_" #name), noinline, used))
#else
#define DMEM_CODE(name) __attribute__((section("dmem_code_" #name), noipa, used))
#endif

/* The section's block. */
#define DMEM_CODE_BLOCK(name) dmem_block_between(dmem_code_start_##name, dmem_code_stop_##name)

static inline dmem_block dmem_block_between(void *start, const void *stop)
{
    dmem_block block = {start, (uintptr_t)stop - (uintptr_t)start};
    return block;
}

#endif
