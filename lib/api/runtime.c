/* The runtime's life: it starts at first use, follows forks, and stops only when it is told to. */
#include "api/arguments.h"
#include "api/entry.h"
#include "api/last_thread.h"
#include "api/settings.h"
#include "cache/cache.h"
#include "client/client.h"
#include "heap/heap.h"
#include "os/loader.h"
#include "os/sys.h"
#include "os/thread.h"
#include "pager/pager.h"
#include "store/cipher.h"
#include "store/codec.h"

#include <stdlib.h>
#include <string.h>

static struct {
    pthread_mutex_t lock; /* to start, to stop and to fork */
    _Atomic bool running;
    bool resting;         /* a forked child with nothing to page, until its first call */
    _Atomic size_t calls; /* under way */
    _Atomic long open;    /* maps, files and caches */
    struct dm_settings settings;
} runtime = {.lock = PTHREAD_MUTEX_INITIALIZER};

/* How many of the calls that are under way are this thread's. */
static _Thread_local size_t depth;

static void lock(void)
{
    (void)pthread_mutex_lock(&runtime.lock);
}

static void unlock(void)
{
    (void)pthread_mutex_unlock(&runtime.lock);
}

static void before_fork(void)
{
    lock();
    /* In this order: a thread in the allocator may be waiting for the cache to shrink. */
    dm_heap_fork_prepare();
    dm_cache_fork_prepare();
    if (runtime.running)
        dm_pager_fork_prepare();
}

static void after_fork_in_parent(void)
{
    if (runtime.running)
        dm_pager_fork_parent();
    dm_cache_fork_parent();
    dm_heap_fork_parent();
    unlock();
}

static void after_fork_in_child(void)
{
    runtime.calls = depth;
    dm_client_fork_child();
    dm_last_thread_fork_child();
    if (runtime.running) {
        runtime.running = dm_pager_fork_child(runtime.open == 0 && depth == 0);
        runtime.resting = !runtime.running;
    }
    dm_cache_fork_child();
    dm_heap_fork_child();
    unlock();
}

static void as_marked_thread_ends(void *unused)
{
    (void)unused;
    lock();
    dm_last_thread_leave(runtime.running);
    unlock();
}

/*
 * Handlers that are registered early run last before a fork and first after it, so the program's
 * own may touch groups. Only the allocator's must be earlier, since the child calls malloc.
 */
__attribute__((constructor(101))) static void follow_the_process(void)
{
    void *volatile first = malloc(1);

    free(first);
    (void)pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
    dm_last_thread_init(as_marked_thread_ends);
    dm_loader_pin();
}

/* On the caller's thread, since loading a library calls malloc. */
static dmem_result open_libraries(const struct dm_store_settings *store, struct dm_error *error)
{
    dmem_result result = dm_codec_open(store->compression, error);

    return result == DMEM_OK && store->encryption ? dm_cipher_open(error) : result;
}

static void close_libraries(void)
{
    dm_cipher_close();
    dm_codec_close();
}

static dmem_result start_afresh(const dmem_options *options, struct dm_error *error)
{
    dmem_result result = dm_settings_read(&runtime.settings, options, error);

    dm_client_configure(&runtime.settings);
    if (result == DMEM_OK)
        result = open_libraries(&runtime.settings.store, error);
    if (result == DMEM_OK)
        result = dm_pager_start(&runtime.settings, error);
    if (result == DMEM_OK)
        dm_client_await_start();
    else
        close_libraries();
    return result;
}

static dmem_result start(const dmem_options *options, struct dm_error *error)
{
    dmem_result result = runtime.resting ? dm_pager_wake(error) : start_afresh(options, error);

    if (result != DMEM_OK)
        return result;
    dm_last_thread_start();
    runtime.resting = false;
    runtime.running = true;
    return DMEM_OK;
}

dmem_result dm_api_enter(struct dm_error *error)
{
    dmem_result result = DMEM_OK;

    runtime.calls++;
    if (!runtime.running && depth == 0) {
        runtime.calls--;
        lock();
        if (!runtime.running)
            result = start(&(dmem_options){0}, error);
        runtime.calls += result == DMEM_OK;
        unlock();
    }
    depth += result == DMEM_OK;
    return result;
}

dmem_result dm_api_leave(dmem_result result, const struct dm_error *error)
{
    depth--;
    runtime.calls--;
    return dm_api_report(result, error);
}

void dm_api_count_open(int change)
{
    runtime.open += change;
}

static dmem_result destroy_all_groups(struct dm_error *error)
{
    dmem_result result = DMEM_OK;
    dmem_group_info info;
    dmem_stats stats;

    while (result == DMEM_OK && dm_pager_next_group(0, false, &info, &stats))
        result = dm_api_destroy_group(info.group, error);
    return result;
}

static dmem_result stop(struct dm_error *error)
{
    dmem_result result = DMEM_OK;

    /* New calls now wait for the lock. */
    runtime.running = false;
    while (runtime.open == 0 && runtime.calls != 0)
        dm_sleep(100 * DM_MICROSECOND);
    if (runtime.open != 0)
        result = dm_fail(error, DMEM_ERR_BUSY, "a map, file or cache is still open");
    else
        result = destroy_all_groups(error);
    if (result == DMEM_OK) {
        dm_last_thread_stop();
        dm_cache_stop();
        dm_heap_stop();
        dm_pager_stop();
        close_libraries();
    }
    runtime.running = result != DMEM_OK;
    return result;
}

dmem_result dmem_shutdown(void)
{
    struct dm_error error;

    if (depth != 0)
        return dm_api_refuse(DMEM_ERR_BUSY, "this thread is inside another call");
    lock();
    if (runtime.resting)
        dm_pager_give_up();
    dmem_result result = runtime.running || runtime.resting ? stop(&error) : DMEM_OK;
    runtime.resting = false;
    unlock();
    return dm_api_report(result, &error);
}

dmem_result dmem_init(const dmem_options *options, size_t size)
{
    dmem_options known = {0};
    struct dm_error error;
    dmem_result result = DMEM_OK;

    if (options != NULL)
        dm_api_copy_out(&known, sizeof known, options, size);
    lock();
    bool starting = !runtime.running && !runtime.resting;
    if (starting || (runtime.resting && options == NULL))
        result = start(&known, &error);
    else if (options != NULL)
        result = dm_fail(&error, DMEM_ERR_BUSY,
                         "the runtime has started already: dmem_init must "
                         "be the first call, or follow dmem_shutdown");
    if (result == DMEM_OK)
        result = dm_pager_open_store(&error);
    /* So that it can be called again, with another folder. */
    if (result != DMEM_OK && starting && runtime.running) {
        struct dm_error ignored;
        (void)stop(&ignored);
    }
    unlock();
    return dm_api_report(result, &error);
}

const char *dmem_version(void)
{
    return DM_STRING(DMEM_VERSION_MAJOR) "." DM_STRING(DMEM_VERSION_MINOR) "." DM_STRING(
        DMEM_VERSION_PATCH);
}

size_t dmem_page_size(void)
{
    return dm_page();
}

static dmem_result describe(dmem_capabilities *capabilities)
{
    struct dm_error ignored;

    (void)dm_pager_open_store(&ignored);
    capabilities->features = dm_pager_features(&capabilities->store_dir);
    return DMEM_OK;
}

/*
 * Others may be reading the text, so it is written only if it has changed. It cannot be
 * thread-local: dlopen has room for only about a kilobyte of the kind that the allocator needs.
 */
static const char *advice_for(unsigned features)
{
    static char advice[2048];
    char fresh[sizeof advice];

    lock();
    dm_settings_advise(features, runtime.settings.disabled, fresh, sizeof fresh);
    if (strcmp(advice, fresh) != 0)
        memcpy(advice, fresh, strlen(fresh) + 1);
    unlock();
    return advice;
}

dmem_result dmem_get_capabilities(dmem_capabilities *capabilities, size_t size)
{
    dmem_capabilities known = {0};
    dmem_result result = dm_api_need_struct(capabilities, size, "capabilities");

    if (result == DMEM_OK)
        result = DM_API_CALL(describe(&known));
    if (result == DMEM_OK) {
        known.advice = advice_for((unsigned)known.features);
        dm_api_copy_out(capabilities, size, &known, sizeof known);
    }
    return result;
}
