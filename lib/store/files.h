/* The files that evicted bytes are read from. A forked child is handed them all. */
#ifndef DM_STORE_FILES_H
#define DM_STORE_FILES_H

#include "base/list.h"

struct dm_file {
    struct dm_list link;
    int fd; /* -1 if a child was not handed it */
    bool direct;
    size_t users;
    struct dm_file *token; /* kept open as long as this one is */
};

void dm_files_init(void);

/* Takes `fd` over. The file starts with one user. */
struct dm_file *dm_file_adopt(int fd, bool direct);
void dm_file_release(struct dm_file *file);

/* Opens the same file again, with other flags. Returns null if that is refused. */
struct dm_file *dm_file_reopen(const struct dm_file *file, int flags);

/* Whether a file's system has direct I/O in units of a page. */
bool dm_file_suits_direct(int fd);

bool dm_files_any(void);
long dm_files_send(int socket);

/* In the child. Whatever it returns, no file is left with a descriptor of the parent's table. */
long dm_files_receive(int socket);

/* The lowest descriptor from `from` up, or -1. */
int dm_files_next_fd(int from);

/* Closes them for good, in a child that will read none. */
void dm_files_close(void);

/* Closes the descriptors in the caller's table, once the runtime has a copy of that. */
void dm_files_close_copies(void);

#endif
