/*
 * Runs one method of one workload. A line on standard input starts a round, and its end ends the
 * run. Each line of output starts with its kind: sample, answer, tuned, not-run or ready.
 */
#include "worker.h"

#include "observe.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

static const struct workload {
    const char *name;
    void (*run)(void);
} workloads[] = {
    {"alloc", bench_alloc},
    {"bytes", bench_bytes},
    {"cache", bench_cache},
    {"churn", bench_churn},
    {"codec", bench_codec},
    {"cooling", bench_cooling},
    {"crowd", bench_crowd},
    {"evict", bench_evict},
    {"fill", bench_fill},
    {"focus", bench_focus},
    {"game", bench_game},
    {"groups", bench_groups},
    {"load", bench_load},
    {"one-page", bench_one_page},
    {"order", bench_order},
    {"oversized", bench_oversized},
    {"pages", bench_pages},
    {"prefetch", bench_prefetch},
    {"raw-prefetch", bench_raw_prefetch},
    {"raw-read", bench_raw_read},
    {"raw-write", bench_raw_write},
    {"reads", bench_reads},
    {"resident", bench_resident},
    {"store", bench_store},
    {"stream", bench_stream},
    {"swapped", bench_swapped},
    {"tenant-size", bench_tenant_size},
    {"tenants", bench_tenants},
};

static char **arguments;

const char *text_parameter(const char *key)
{
    size_t length = strlen(key);

    for (char **argument = arguments; *argument; argument++)
        if (strncmp(*argument, key, length) == 0 && (*argument)[length] == '=')
            return *argument + length + 1;
    fail("%s=VALUE is missing; bench/run --list --verbose shows whole commands", key);
}

size_t parameter(const char *key)
{
    const char *text = text_parameter(key);

    if (*text == '\0' || text[strspn(text, "0123456789")] != '\0')
        fail("%s=%s is not a whole number", key, text);
    return strtoul(text, NULL, 10);
}

bool parameter_is(const char *key, const char *value)
{
    return strcmp(text_parameter(key), value) == 0;
}

const void *choose(const char *key, const void *entries, size_t count, size_t entry_size)
{
    for (size_t i = 0; i < count; i++) {
        const char *entry = (const char *)entries + i * entry_size;
        const char *name;

        memcpy(&name, entry, sizeof name);
        if (parameter_is(key, name))
            return entry;
    }
    fail("there is no %s named '%s'", key, text_parameter(key));
}

bool next_round(void)
{
    char line[16];

    puts("ready");
    fflush(stdout);
    return fgets(line, sizeof line, stdin) != NULL;
}

void sample(const char *measure, double value)
{
    printf("sample %.10g %s\n", value, measure);
}

void answer(uint64_t digest)
{
    printf("answer %016" PRIx64 "\n", digest);
}

static void print_line(FILE *stream, const char *prefix, const char *format, va_list values)
{
    fputs(prefix, stream);
    vfprintf(stream, format, values);
    fputc('\n', stream);
}

void tuned(const char *format, ...)
{
    va_list values;

    va_start(values, format);
    print_line(stdout, "tuned ", format, values);
    va_end(values);
}

void fail(const char *format, ...)
{
    va_list values;

    va_start(values, format);
    print_line(stderr, "dmem-bench: ", format, values);
    va_end(values);
    _exit(EXIT_FAILURE);
}

void not_run(const char *format, ...)
{
    va_list values;

    va_start(values, format);
    print_line(stdout, "not-run ", format, values);
    va_end(values);
    fflush(stdout);
    _exit(EXIT_SUCCESS);
}

void must(dmem_result result, const char *call)
{
    if (result != DMEM_OK)
        fail("%s: %s", call, dmem_last_error());
}

void fail_errno(const char *call)
{
    fail("%s: %s", call, strerror(errno));
}

int main(int argc, char **argv)
{
    /* Holds a round's output, so that the driver is not woken in the middle of one. */
    static char output[MIB];

    if (argc < 2)
        fail("this is run by bench/run; see bench/run --help");
    arguments = argv + 1;
    setvbuf(stdout, output, _IOFBF, sizeof output);
    prctl(PR_SET_TIMERSLACK, 1UL, 0UL, 0UL, 0UL);
    /* A worker that hangs must not outlive a driver that is killed. */
    prctl(PR_SET_PDEATHSIG, (unsigned long)SIGKILL, 0UL, 0UL, 0UL);

    CHOOSE("workload", workloads)->run();
    sample("peak RSS", (double)peak_rss());
    return EXIT_SUCCESS;
}
