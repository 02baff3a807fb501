/* What the doctor's examinations have in common. */
#ifndef DM_DMEMCTL_FINDINGS_H
#define DM_DMEMCTL_FINDINGS_H

#include <directmemory/runtime.h>

#include <stdbool.h>

enum dm_verdict {
    DM_FINE,
    DM_WEAK,  /* the library works, but less well */
    DM_BROKEN /* it cannot work */
};

/* Prints one finding. Any but a fine one is followed by a remedy. */
void dm_finding(enum dm_verdict verdict, const char *topic, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
void dm_remedy(const char *format, ...) __attribute__((format(printf, 1, 2)));

size_t dm_finding_count(enum dm_verdict verdict);

/* The number in a file under /proc/sys, or `otherwise`. */
long dm_sysctl(const char *path, long otherwise);

#endif
