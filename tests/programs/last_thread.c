/* Lets all its threads end, in the way that its argument names. The test reads its output. */
#include "support/paging.h"

#include <execinfo.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static struct sample sample;
static pthread_t main_thread;
static bool shuts_down;

static void at_exit(void)
{
    sigset_t blocked;

    CHECK(pthread_sigmask(SIG_SETMASK, NULL, &blocked) == 0 && !sigismember(&blocked, SIGTERM));
    CHECK_SAMPLE(sample);
    if (shuts_down)
        CHECK_OK(dmem_shutdown());
    (void)printf("handler\n");
}

static void begin(void)
{
    sample = evicted_sample(SMALL, 1);
    CHECK(atexit(at_exit) == 0);
}

/* Each thread starts the next and ends, so that a careless count would find none. */
static void *relay(void *left)
{
    if (left != NULL)
        CHECK(pthread_detach(start_thread(relay, (void *)((uintptr_t)left - 1))) == 0);
    else
        (void)printf("work\n");
    return NULL;
}

static void *outlive_main(void *how)
{
    finish_thread(main_thread);
    if (strcmp(how, "late") == 0)
        begin();
    if (strcmp(how, "shutdown") == 0) {
        CHECK_OK(dmem_shutdown());
        AWAIT(runtime_threads() == 0);
    }
    return relay((void *)(uintptr_t)(strcmp(how, "relay") == 0 ? 300 : 0));
}

static void *fork_and_leave(void *unused)
{
    pid_t child = fork();

    CHECK(child >= 0);
    if (child == 0)
        return relay(unused);
    _exit(finish_child(child));
}

int main(int argc, char **argv)
{
    CHECK(argc == 3 && freopen(argv[2], "w", stdout) != NULL);
    /* pthread_exit loads the same library as this does, which it could not after chroot. */
    (void)backtrace(&(void *){NULL}, 1);
    main_thread = pthread_self();
    shuts_down = strcmp(argv[1], "handler") == 0;
    if (strcmp(argv[1], "late") != 0)
        begin();
    if (strcmp(argv[1], "chroot") == 0)
        CHECK(chroot(test_folder()) == 0);
    if (strcmp(argv[1], "fork") == 0)
        finish_thread(start_thread(fork_and_leave, NULL));
    (void)start_thread(outlive_main, argv[1]);
    pthread_exit(NULL);
}
