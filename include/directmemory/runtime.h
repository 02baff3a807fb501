/* Starting and stopping the runtime, and what it can do on this machine. */
#ifndef DIRECTMEMORY_RUNTIME_H
#define DIRECTMEMORY_RUNTIME_H

#include <directmemory/result.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

#define DMEM_VERSION_MAJOR 0
#define DMEM_VERSION_MINOR 2
#define DMEM_VERSION_PATCH 0

/* Returns the version of the library that is linked, as "major.minor.patch". */
const char *dmem_version(void);

/* Returns the size of a page in bytes. */
size_t dmem_page_size(void);

typedef enum dmem_loading {
    DMEM_LOADING_DEFAULT, /* whole */
    DMEM_LOADING_WHOLE,
    DMEM_LOADING_ADAPTIVE /* every group has DMEM_GROUP_ADAPTIVE */
} dmem_loading;

typedef enum dmem_eviction {
    DMEM_EVICTION_DEFAULT, /* LRU */
    DMEM_EVICTION_LRU,
    DMEM_EVICTION_FREQUENCY
} dmem_eviction;

typedef enum dmem_compression {
    DMEM_COMPRESSION_DEFAULT, /* LZ4 with a RAM store, and otherwise none */
    DMEM_COMPRESSION_NONE,
    DMEM_COMPRESSION_LZ4,
    DMEM_COMPRESSION_ZSTD
} dmem_compression;

typedef enum dmem_encryption {
    DMEM_ENCRYPTION_DEFAULT, /* off */
    DMEM_ENCRYPTION_OFF,
    DMEM_ENCRYPTION_ON
} dmem_encryption;

/* As `disk_store`: no file at all. It needs a RAM store. */
#define DMEM_DISK_STORE_NONE 1

/* A field left zero takes its default. The variable named beside a field overrides it. */
typedef struct dmem_options {
    const char *store_dir;        /* DMEM_STORE_DIR: a folder on a real disk, for evicted data */
    size_t working_set;           /* DMEM_WORKING_SET: the first working-set size of both modes */
    dmem_loading loading;         /* DMEM_LOADING: how much of a group a fault brings back */
    dmem_eviction eviction;       /* DMEM_EVICTION: the order in which groups leave */
    dmem_compression compression; /* DMEM_COMPRESSION: how evicted pages are packed */
    dmem_encryption encryption;   /* DMEM_ENCRYPTION: of what reaches the store's file */
    size_t ram_store;             /* DMEM_RAM_STORE: RAM for packed pages; none by default */
    size_t disk_store;            /* DMEM_DISK_STORE: the file's limit; unlimited by default */
} dmem_options;

/*
 * Starts the runtime now, and opens the store. Optional: any other call starts it with the
 * defaults. `options` may be null; `size` is sizeof *options.
 * Returns DMEM_ERR_BUSY if options are given and it already runs, DMEM_ERR_INVALID for a bad
 * setting, DMEM_ERR_IO for an unusable store, and DMEM_ERR_UNSUPPORTED without userfaultfd or
 * the library that a setting needs.
 */
dmem_result dmem_init(const dmem_options *options, size_t size);

/*
 * Destroys every group, as dmem_destroy_group does, and ends the runtime's threads. A later call
 * starts it again. There is no need to call this before exit.
 * Returns DMEM_ERR_BUSY while a map, file or cache is open, and DMEM_ERR_IO if evicted data
 * cannot be read back; the runtime then goes on.
 */
dmem_result dmem_shutdown(void);

/* Fills `stats` with the whole process's counters. `size` is sizeof *stats. */
dmem_result dmem_get_stats(dmem_stats *stats, size_t size);

/* Each has a fallback, which its name in DMEM_DISABLE forces. */
enum {
    DMEM_CAP_KERNEL_FAULTS = 1, /* kernel_faults: system calls can wait for evicted pages */
    DMEM_CAP_MOVE = 2,          /* move: pages change place without a copy */
    DMEM_CAP_WRITE_PROTECT = 4, /* write_protect: writes are seen as they happen */
    DMEM_CAP_POISON = 8,        /* poison: the kernel raises SIGBUS for unreadable pages */
    DMEM_CAP_IO_URING = 16,     /* io_uring */
    DMEM_CAP_HUGE_PAGES = 32,   /* huge_pages */
    DMEM_CAP_DIRECT_IO = 64,    /* direct_io: the store bypasses the page cache */
    DMEM_CAP_TMPFILE = 128,     /* tmpfile: the store never has a name */
    DMEM_CAP_MAP_QUERY = 256    /* map_query: mappings are looked up without reading them all */
};

typedef struct dmem_capabilities {
    uint64_t features;     /* the DMEM_CAP_ bits in force */
    const char *store_dir; /* the store's folder, or "" if none is usable */
    const char *advice;    /* a line for each missing feature: its cost and how to get it */
} dmem_capabilities;

/*
 * Tells what this kernel and these privileges allow. The strings last until dmem_shutdown or the
 * end of the calling thread.
 * Returns DMEM_ERR_UNSUPPORTED if the runtime cannot start at all.
 */
dmem_result dmem_get_capabilities(dmem_capabilities *capabilities, size_t size);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
