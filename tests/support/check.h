/* Checks that, unlike Criterion's, also work in other threads, children and other programs. */
#ifndef TESTS_SUPPORT_CHECK_H
#define TESTS_SUPPORT_CHECK_H

#include "base/common.h"

#include <directmemory/result.h>

#define COUNT DM_COUNT

#define FAIL(...) fail_at(__FILE__, __LINE__, __VA_ARGS__)
#define CHECK(condition) ((condition) ? (void)0 : FAIL("%s", #condition))

/* These compare unsigned numbers, and print both. */
#define CHECK_EQ(a, b) check_order(__FILE__, __LINE__, #a " == " #b, true, (a), (b))
#define CHECK_LE(a, b) check_order(__FILE__, __LINE__, #a " <= " #b, false, (a), (b))

#define CHECK_OK(call) CHECK_RESULT(call, DMEM_OK)
#define CHECK_RESULT(call, expected)                                                             \
    __extension__({                                                                              \
        dmem_result checked_result = (call);                                                     \
        if (checked_result != (expected))                                                        \
            FAIL("%s gave \"%s\", not %s. Last error: %s", #call, dmem_strerror(checked_result), \
                 #expected, dmem_last_error());                                                  \
    })

#define CHECK_CONTAINS(text, part) check_contains(__FILE__, __LINE__, (text), (part))

/* Ends the test as skipped, and prints why. Only on the test's own thread. */
#define SKIP_IF(condition, reason) ((condition) ? skip_test(reason) : (void)0)

_Noreturn void fail_at(const char *file, int line, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
_Noreturn void skip_test(const char *reason);

static inline void check_order(const char *file, int line, const char *text, bool equal, uint64_t a,
                               uint64_t b)
{
    if (equal ? a != b : a > b)
        fail_at(file, line, "%s: they are %ju and %ju", text, (uintmax_t)a, (uintmax_t)b);
}

void check_contains(const char *file, int line, const char *text, const char *part);

/* Adds a note, such as a seed and a step, to any later failure of this thread. */
void set_context(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* `reporter` ends the test if it can. If it returns, the process ends with status 1. */
void set_reporter(void (*reporter)(bool skip, const char *message));

#endif
