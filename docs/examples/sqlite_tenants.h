/*
 * In-memory SQLite databases that leave RAM when idle, each in a group of its own.
 *
 *     tenants_init();                                  once, before any other use of SQLite
 *     tenant_open(&tenant);
 *     sqlite3_exec(tenant_enter(&tenant), "...", NULL, NULL, NULL);
 *     tenant_leave();
 *
 * One thread at a time may use a tenant. The calls return SQLite's result codes.
 */
#ifndef SQLITE_TENANTS_H
#define SQLITE_TENANTS_H

#include <directmemory/directmemory.h>
#include <sqlite3.h>

struct tenant {
    dmem_group group;
    sqlite3 *db;
};

int tenants_init(void);

/* SQLITE_CANTOPEN means that there was no group for it, and dmem_last_error says why. */
int tenant_open(struct tenant *tenant);

/* Finalize the tenant's statements first. */
int tenant_close(struct tenant *tenant);

/* Until tenant_leave, what SQLite allocates on this thread belongs to the tenant. */
sqlite3 *tenant_enter(const struct tenant *tenant);
void tenant_leave(void);

#endif
