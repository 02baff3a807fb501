/* Whether this process can have transparent huge pages where it asks for them with madvise. */
#ifndef DM_OS_HUGEPAGES_H
#define DM_OS_HUGEPAGES_H

/*
 * Returns null if it can, and otherwise the reason. `root` precedes /sys: "" but in tests. This
 * needs nothing but the C library, so that dmemctl can share it.
 */
const char *dm_hugepages_obstacle(const char *root);

#endif
