/* Reads a trace from start to end, a chunk at a time, and checks it. */
#ifndef DM_DMEMCTL_REPORT_READ_H
#define DM_DMEMCTL_REPORT_READ_H

#include "base/trace_format.h"

#include <stdio.h>

#define DM_EVENT_NUMBERS 8

/* A record of a known type. Numbers that it lacks are 0, and none is near overflow. */
struct dm_event {
    enum dm_record_type type;
    union {
        uint64_t numbers[DM_EVENT_NUMBERS];
        struct {
            uint64_t time; /* never less than the one before */
            union {
                struct {
                    uint64_t process, date;
                } start;
                struct {
                    uint64_t limit, resident, filled, cache, stored, ram_store, eviction;
                } memory;
                struct {
                    uint64_t group;
                    union {
                        uint64_t of_map;
                        struct {
                            uint64_t filled, resident, locked;
                        } size;
                        struct {
                            uint64_t bytes, address, length, for_room;
                        } unit;
                        struct {
                            uint64_t start, duration, thread, cause;
                        } stall;
                        struct {
                            uint64_t touched, filled, read;
                        } stay;
                    };
                };
            };
        };
    };
    char text[UINT8_MAX + 1];
};

struct dm_trace {
    const char *path;
    FILE *file;

    /* Set by the first reading. Later ones stop where it did, although the file may be growing. */
    uint64_t size;
    uint64_t lost;
    bool complete;
};

/* These have said why if they return false. */
bool dm_trace_open(struct dm_trace *trace, const char *path);
bool dm_trace_read(struct dm_trace *trace, void (*visit)(void *state, const struct dm_event *event),
                   void *state);

void dm_trace_close(struct dm_trace *trace);

/* The addresses of the piece that an event is about; all of them if it is about a whole group. */
struct dm_range dm_event_range(const struct dm_event *event);

#endif
