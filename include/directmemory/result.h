/* Results, error messages and statistics. */
#ifndef DIRECTMEMORY_RESULT_H
#define DIRECTMEMORY_RESULT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

typedef enum dmem_result {
    DMEM_OK = 0,
    DMEM_ERR_BAD_GROUP,     /* never created, or destroyed: handles are not reused */
    DMEM_ERR_BAD_ADDRESS,   /* unmapped, wraps around, or of a kind that cannot be paged */
    DMEM_ERR_BAD_BLOCKS,    /* some of the blocks are not in the group */
    DMEM_ERR_OUT_OF_MEMORY, /* no memory, or past a limit or an allowance */
    DMEM_ERR_NOT_LOCKED,    /* no such lock or hold */
    DMEM_ERR_BAD_WINDOW,    /* no such window, or nothing can track it */
    DMEM_ERR_INVALID,       /* a bad argument, flag or setting */
    DMEM_ERR_UNSUPPORTED,   /* the kernel or a sandbox forbids it */
    DMEM_ERR_IO,            /* the store or a file failed */
    DMEM_ERR_BUSY,          /* held, locked or in use */
    DMEM_ERR_NOT_FOUND      /* no such entry */
} dmem_result;

/* Counters of the process, a pool or a group. Later releases may append fields. */
typedef struct dmem_stats {
    uint64_t managed_bytes;  /* whole pages under the library's control */
    uint64_t resident_bytes; /* those of them that take RAM, cooling pages included */
    uint64_t faults;         /* page faults served */
    uint64_t loads;          /* times that a group, or a part paged by extent, came back */
    uint64_t evictions;      /* times that one left RAM */
    uint64_t bytes_read;
    uint64_t bytes_written;
    uint64_t trims;           /* background trims of a pool to its target */
    uint64_t read_errors;     /* reads that failed or gave a wrong checksum */
    uint64_t write_errors;    /* writes that failed; their pages stayed in RAM */
    uint64_t stored_bytes;    /* what the evicted pages take on the disk */
    uint64_t ram_store_bytes; /* what they take in the RAM store */
} dmem_stats;

/* Returns a constant description of `result`. Never null. */
const char *dmem_strerror(dmem_result result);

/*
 * Returns the cause of this thread's last failure, and the remedy if there is one, or "" if no
 * call has failed. The text lasts until the thread's next failure.
 */
const char *dmem_last_error(void);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
