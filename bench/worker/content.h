/* Pages for a store that compresses: those of a real SQLite database, or random bytes. */
#ifndef BENCH_CONTENT_H
#define BENCH_CONTENT_H

#include "worker.h"

/* The pages repeat after `size` bytes, which is further than any codec looks back. */
struct content {
    char *pages;
    size_t size;
};

/* The kind that the parameter `content` names, for a block of `size` bytes. */
struct content chosen_content(size_t size);

/* Each page starts with its offset plus `version`, so a new version changes every page. */
void content_fill(struct content content, char *memory, size_t size, uint64_t version);
void content_verify_page(struct content content, const char *memory, size_t offset,
                         uint64_t version);
void content_verify(struct content content, const char *memory, size_t size, uint64_t version);

#endif
