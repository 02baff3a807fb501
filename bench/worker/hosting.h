/* The ways to host more SQLite databases than fit in RAM. */
#ifndef BENCH_HOSTING_H
#define BENCH_HOSTING_H

#include "shop.h"
#include "sqlite_tenants.h"

struct guest {
    size_t number;
    struct shop shop;
    size_t size; /* of its database */

    /* For the rivals, which are told whom to evict. */
    uint64_t last_use;
    size_t resident;

    struct tenant tenant; /* in a group */
    struct arena *arena;  /* for swap */
};

/* `start`, `create` and `close` are required. */
struct hosting {
    const char *name;
    void (*start)(size_t working_set, size_t total);

    /* Opens an empty database, and leaves the guest entered. */
    void (*create)(struct guest *guest);

    /* These surround each use, and are timed with it. */
    void (*enter)(struct guest *guest);
    void (*leave)(void);

    size_t (*resident)(const struct guest *guest);
    void (*evict)(struct guest *guest);
    void (*close)(struct guest *guest);
};

/* The hosting that the parameter `method` names. */
const struct hosting *chosen_hosting(void);

#endif
