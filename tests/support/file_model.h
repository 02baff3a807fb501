/* A map and a cached file that are used at random, each beside a plain copy of its bytes. */
#ifndef TESTS_SUPPORT_FILE_MODEL_H
#define TESTS_SUPPORT_FILE_MODEL_H

#include "support/files.h"

struct file_model {
    uint64_t random;
    size_t wrong; /* bytes that have differed from a copy */

    struct mapped mapped;
    char *map_copy;
    dmem_group group;
    char *grouped; /* the start of the map's block in that group, or null */

    int fd;
    dmem_file *file;
    char *file_copy;
    size_t file_size; /* it grows up to the size of the map */

    char *buffer;
};

void file_model_open(struct file_model *model, size_t size, uint64_t seed);
void file_model_step(struct file_model *model);

/* Reads everything and changes nothing, so a forked child may call it. */
void file_model_verify(struct file_model *model);

/* Also compares what has reached the two files. */
void file_model_close(struct file_model *model);

#endif
