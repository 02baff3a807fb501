/* The doctor's examination of the kernel's features: why one is missing, and how to get it. */
#ifndef DM_DMEMCTL_KERNEL_H
#define DM_DMEMCTL_KERNEL_H

#include <stdint.h>

/* `features` are the DMEM_CAP_ bits that the library got. Those in `unknown` are passed over. */
void dm_examine_features(uint64_t features, uint64_t unknown);

/* Gives the remedy for a process that gets no userfaultfd at all. */
void dm_prescribe_userfaultfd(void);

#endif
