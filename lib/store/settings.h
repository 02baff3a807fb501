/* How the store keeps pages. All zeros is the default: as they are, on a disk, with no limit. */
#ifndef DM_STORE_SETTINGS_H
#define DM_STORE_SETTINGS_H

#include <stdbool.h>
#include <stddef.h>

enum dm_compression { DM_COMPRESSION_NONE, DM_COMPRESSION_LZ4, DM_COMPRESSION_ZSTD };

struct dm_store_settings {
    enum dm_compression compression;
    bool encryption;
    bool no_disk;
    size_t ram_size;  /* of the RAM store */
    size_t disk_size; /* the most that the file may take; 0 for no limit */
};

#endif
