/* What the sanitizers need in order to run these tests. */
#include <stdlib.h>

#if defined(__SANITIZE_THREAD__)
#define THREAD_SANITIZER 1
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define THREAD_SANITIZER 1
#endif
#endif

#ifdef THREAD_SANITIZER

/* The runtime starts threads in a forked child. */
const char *__tsan_default_options(void);
const char *__tsan_default_options(void)
{
    return "die_after_fork=0:halt_on_error=1";
}

#ifdef __x86_64__
/*
 * Criterion maps an arena at 0x200000000000 plus rand_r() times 16 MiB, and nearly all of that
 * range is TSan's. These numbers fall in the part that TSan leaves to the program.
 */
int rand_r(unsigned *seed)
{
    return 0x350000 + (int)(++*seed % 0x1000);
}
#endif

#endif
