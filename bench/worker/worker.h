/* What every workload uses: its parameters, the link to the driver, and ways to end. */
#ifndef BENCH_WORKER_H
#define BENCH_WORKER_H

#include <directmemory/directmemory.h>

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define HUGE_PAGE (2 * MIB)

#define MICROSECOND UINT64_C(1000)
#define MILLISECOND UINT64_C(1000000)
#define SECOND UINT64_C(1000000000)

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* Each sets up one method, runs a round for as long as next_round() says, and verifies. */
void bench_alloc(void);
void bench_bytes(void);
void bench_cache(void);
void bench_churn(void);
void bench_codec(void);
void bench_cooling(void);
void bench_crowd(void);
void bench_evict(void);
void bench_fill(void);
void bench_focus(void);
void bench_game(void);
void bench_groups(void);
void bench_load(void);
void bench_one_page(void);
void bench_order(void);
void bench_oversized(void);
void bench_pages(void);
void bench_prefetch(void);
void bench_raw_prefetch(void);
void bench_raw_read(void);
void bench_raw_write(void);
void bench_reads(void);
void bench_resident(void);
void bench_store(void);
void bench_stream(void);
void bench_swapped(void);
void bench_tenant_size(void);
void bench_tenants(void);

/* The value of a KEY=VALUE argument. A missing one is an error: the driver holds all defaults. */
const char *text_parameter(const char *key);
size_t parameter(const char *key);
bool parameter_is(const char *key, const char *value);

/* The entry that `key` names, in an array of structs that each begin with their name. */
#define CHOOSE(key, array) \
    ((__typeof__(&(array)[0]))choose(key, array, COUNT(array), sizeof *(array)))
const void *choose(const char *key, const void *entries, size_t count, size_t entry_size);

/* Hands over what was reported, and sleeps while other methods take their turns. */
bool next_round(void);

/* Reports one value. Times are nanoseconds. */
void sample(const char *measure, double value);

/* Reports a digest of results, which must equal that of the case's other methods. */
void answer(uint64_t digest);

/* Reports what tuning chose. */
void tuned(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Ends this method as failed, which fails the run. */
_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Ends this method alone, since the machine cannot run it. */
_Noreturn void not_run(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Fail unless a call of the library, or of the system, succeeded. */
#define MUST(call) must(call, #call)
#define MUST_SYS(condition) ((condition) ? (void)0 : fail_errno(#condition))
void must(dmem_result result, const char *call);
_Noreturn void fail_errno(const char *call);

static inline size_t least(size_t a, size_t b)
{
    return a < b ? a : b;
}

static inline size_t round_up(size_t value, size_t unit)
{
    return (value + unit - 1) / unit * unit;
}

#endif
