/*
 * The trace file, as the library writes it and dmemctl reads it. docs/tracing.md is its definition.
 * A release may add types, and numbers at the end of a record. No value here ever changes meaning.
 */
#ifndef DM_BASE_TRACE_FORMAT_H
#define DM_BASE_TRACE_FORMAT_H

#include "base/common.h"

#define DM_TRACE_MAGIC "DMEMTRACE\r\n\032"
#define DM_TRACE_VERSION 1
#define DM_TRACE_CHUNK_MAX (16 * DM_MIB)

/* The words of both headers are little-endian. */
struct dm_trace_header {
    char magic[sizeof DM_TRACE_MAGIC - 1];
    uint32_t version;
};

struct dm_trace_chunk {
    uint32_t size; /* of the records that follow */
    uint32_t lost; /* records dropped since the chunk before */
    uint32_t records_hash;
    uint32_t header_hash; /* of the three words above */
};

/* A record starts with three bytes: its type, its count of numbers and the length of its text. */
#define DM_RECORD_HEAD 3

/* Each record's first number is its time. The comments give the others, and the text. */
enum dm_record_type {
    DM_RECORD_START = 1,   /* process, Unix time in seconds; the program's name */
    DM_RECORD_END = 2,     /* nothing */
    DM_RECORD_MEMORY = 3,  /* limit, resident, filled, cache, stored, RAM store, order */
    DM_RECORD_NAME = 4,    /* group, whether it is a map's own; the name */
    DM_RECORD_SIZE = 5,    /* group, filled, resident, whether it is locked */
    DM_RECORD_DESTROY = 6, /* group */
    DM_RECORD_USE = 7,     /* group, bytes, address and length of the piece (0 if whole) */
    DM_RECORD_COOL = 8,    /* the same */
    DM_RECORD_LOAD = 9,    /* the same */
    DM_RECORD_EVICT = 10,  /* the same, then whether it was for lack of room */
    DM_RECORD_STALL = 11,  /* group, start, duration, thread, cause */
    DM_RECORD_STAY = 12    /* group, bytes touched, filled, bytes read */
};

enum dm_stall_cause { DM_STALL_LOAD = 0, DM_STALL_COOLING = 1, DM_STALL_FIRST_TOUCH = 2 };

/* FNV-1a. */
#define DM_TRACE_HASH_START UINT32_C(2166136261)

static inline uint32_t dm_trace_hash(uint32_t hash, const void *data, size_t size)
{
    for (const uint8_t *byte = data; size > 0; size--) {
        /* NOLINTNEXTLINE(*UndefinedBinaryOperatorResult): it cannot read a struct's bytes */
        hash = (hash ^ *byte++) * UINT32_C(16777619);
    }
    return hash;
}

#endif
