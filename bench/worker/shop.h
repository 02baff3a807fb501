/* What a tenant keeps in SQLite: the orders of a shop's customers. Any SQLite error is fatal. */
#ifndef BENCH_SHOP_H
#define BENCH_SHOP_H

#include "worker.h"

#include <sqlite3.h>

struct shop {
    sqlite3 *db;
    sqlite3_stmt *history, *ship; /* prepared at first use */
};

void shop_execute(const struct shop *shop, const char *sql);

/* Creates the tables, with orders that depend on `seed` and lie in no order of customer. */
void shop_fill(const struct shop *shop, uint64_t seed, size_t orders, size_t customers);

size_t shop_size(const struct shop *shop);

/* Returns a digest of one customer's orders. */
uint64_t shop_history(struct shop *shop, size_t customer);

/* Changes one of a customer's orders. */
void shop_ship(struct shop *shop, size_t customer);

/* Runs PRAGMA integrity_check, and returns a digest of every order. */
uint64_t shop_audit(const struct shop *shop);

/* Finalizes the statements, so that the database can be closed. */
void shop_finish(struct shop *shop);

#endif
