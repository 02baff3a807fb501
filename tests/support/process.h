/* Children, threads, signals and the test's own files. */
#ifndef TESTS_SUPPORT_PROCESS_H
#define TESTS_SUPPORT_PROCESS_H

#include "support/check.h"

#include <pthread.h>
#include <signal.h>
#include <sys/types.h>

/* A folder on a real disk that is this test's alone, and its store's. It is removed afterwards. */
const char *test_folder(void);

/* A path in that folder, and one relative to this executable's. Each lasts for eight calls. */
const char *test_path(const char *name);
const char *built_path(const char *name);

/* Forks a child that runs `body` and ends with status 0. CHECK works there; cr_assert does not. */
pid_t start_child(void (*body)(void *), void *argument);

/* Starts a program, found as the shell would. `arguments` ends with a null. */
pid_t start_program(const char *const arguments[]);

/* Waits for a child. Returns its exit status, or KILLED_BY its signal. */
int finish_child(pid_t child);
#define KILLED_BY(signal) (1000 + (signal))

#define CHECK_CHILD(child) CHECK_ENDING(child, 0)
#define CHECK_ENDING(child, ending) CHECK_EQ((uint64_t)finish_child(child), ending)

/* From now on, each fork calls `handler` once the library has prepared for it. Null ends that. */
void during_forks(void (*handler)(void));

pthread_t start_thread(void *(*body)(void *), void *argument);
void finish_thread(pthread_t thread);

/* Zeroed memory that children share, for flags and counts. */
void *map_shared(size_t size);

/* Runs `body`. Returns SIGBUS or SIGSEGV if that cut it short on this thread, and otherwise 0. */
int signal_from(void (*body)(void *), void *argument);

/* The same, for reading a byte and for writing a byte's own value back to it. */
int signal_from_read(const void *address);
int signal_from_write(void *address);

#endif
