#include "support/process.h"

#include "support/memory.h"

#include <errno.h>
#include <limits.h>
#include <setjmp.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

/* In a build that counts lines: saves the counts, which _exit does not. */
__attribute__((weak)) void __gcov_dump(void);

static _Thread_local sigjmp_buf *escape;

const char *test_folder(void)
{
    const char *folder = getenv("DMEM_TEST_FOLDER");

    CHECK(folder != NULL);
    return folder;
}

static const char *join_path(const char *folder, const char *name)
{
    static char paths[8][PATH_MAX];
    static atomic_size_t next;
    char *path = paths[atomic_fetch_add(&next, 1) % COUNT(paths)];

    CHECK(snprintf(path, PATH_MAX, "%s/%s", folder, name) < PATH_MAX);
    return path;
}

const char *test_path(const char *name)
{
    return join_path(test_folder(), name);
}

const char *built_path(const char *name)
{
    char self[PATH_MAX] = "";

    CHECK(readlink("/proc/self/exe", self, sizeof self - 1) > 0);
    *strrchr(self, '/') = '\0';
    return join_path(self, name);
}

pid_t start_child(void (*body)(void *), void *argument)
{
    pid_t child = fork();

    CHECK(child >= 0);
    if (child == 0) {
        body(argument);
        if (__gcov_dump != NULL)
            __gcov_dump();
        _exit(0);
    }
    return child;
}

static void execute(void *argument)
{
    char *const *arguments = argument;

    /* Time-outs do not survive exec, but this does. */
    (void)prctl(PR_SET_PDEATHSIG, SIGKILL);
    (void)execvp(arguments[0], arguments);
    FAIL("cannot run %s: %s", arguments[0], strerror(errno));
}

pid_t start_program(const char *const arguments[])
{
    return start_child(execute, (void *)arguments);
}

int finish_child(pid_t child)
{
    int status;

    while (waitpid(child, &status, 0) != child)
        CHECK(errno == EINTR);
    return WIFEXITED(status) ? WEXITSTATUS(status) : KILLED_BY(WTERMSIG(status));
}

pthread_t start_thread(void *(*body)(void *), void *argument)
{
    pthread_t thread;

    CHECK(pthread_create(&thread, NULL, body, argument) == 0);
    return thread;
}

void finish_thread(pthread_t thread)
{
    CHECK(pthread_join(thread, NULL) == 0);
}

void *map_shared(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

    CHECK(memory != MAP_FAILED);
    return memory;
}

static void on_bad_access(int number)
{
    if (escape != NULL)
        siglongjmp(*escape, number);
    (void)signal(number, SIG_DFL);
    (void)raise(number);
}

int signal_from(void (*body)(void *), void *argument)
{
    sigjmp_buf here;
    int number;

    (void)signal(SIGBUS, on_bad_access);
    (void)signal(SIGSEGV, on_bad_access);
    number = sigsetjmp(here, 1);
    if (number == 0) {
        escape = &here;
        body(argument);
    }
    escape = NULL;
    return number;
}

static void read_byte(void *address)
{
    (void)peek(address);
}

static void rewrite_byte(void *address)
{
    poke(address, peek(address));
}

int signal_from_read(const void *address)
{
    return signal_from(read_byte, (void *)address);
}

int signal_from_write(void *address)
{
    return signal_from(rewrite_byte, address);
}
