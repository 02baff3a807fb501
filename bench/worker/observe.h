/* Time, memory and disk traffic as the kernel reports them. Nothing here asks the library. */
#ifndef BENCH_OBSERVE_H
#define BENCH_OBSERVE_H

#include "worker.h"

uint64_t now(void);
void sleep_until(uint64_t time);
void sleep_for(uint64_t duration);

/* Of all the process's threads, the library's included. */
uint64_t cpu_time(void);
size_t disk_bytes_read(void);
size_t disk_bytes_written(void);
size_t rss(void);
size_t peak_rss(void);

/* The CPU time of the threads that have this name. */
uint64_t named_cpu_time(const char *name);

/* What the library's store takes on the disk. */
size_t store_size(void);

/* Of the calling thread. */
uint64_t page_faults(void);
uint64_t sleeps(void);

/* For a file's mapping, this counts what the page cache holds. `start` is page-aligned. */
size_t resident_bytes(const void *start, size_t size);

/* Ends the method as not run unless the machine has that much to spare. */
void need_memory(size_t size);
void need_disk(size_t size);
void need_swap(size_t size);

/* Bytes to and from the disk, swap included. */
struct traffic {
    size_t read, written;
};

struct traffic traffic_so_far(void);

/* Reports the traffic since `before` as "read" and "written", each divided by `operations`. */
void traffic_report(struct traffic before, size_t operations);

struct stopwatch {
    uint64_t started, cpu;
};

struct stopwatch stopwatch_start(void);

/* Reports the time since the start as `measure`, and the CPU time, each divided by `operations`. */
void stopwatch_report(struct stopwatch watch, const char *measure, size_t operations);

/* Reports the CPU time alone. */
void stopwatch_report_cpu(struct stopwatch watch, size_t operations);

#endif
