#include "shop.h"

#include "data.h"

#include <string.h>

enum { DETAILS_SIZE = 200 };

static void expect(const struct shop *shop, int result, int expected)
{
    if (result != expected)
        fail("SQLite: %s", sqlite3_errmsg(shop->db));
}

static sqlite3_stmt *prepare(const struct shop *shop, const char *sql)
{
    sqlite3_stmt *statement;

    expect(shop, sqlite3_prepare_v2(shop->db, sql, -1, &statement, NULL), SQLITE_OK);
    return statement;
}

void shop_execute(const struct shop *shop, const char *sql)
{
    expect(shop, sqlite3_exec(shop->db, sql, NULL, NULL, NULL), SQLITE_OK);
}

void shop_fill(const struct shop *shop, uint64_t seed, size_t orders, size_t customers)
{
    uint64_t random = seed << 32;
    sqlite3_stmt *insert;

    shop_execute(shop, "BEGIN;"
                       "CREATE TABLE orders(id INTEGER PRIMARY KEY, customer, state, details);"
                       "CREATE INDEX by_customer ON orders(customer)");
    insert = prepare(shop, "INSERT INTO orders(customer, state, details) VALUES(?, 2, ?)");
    for (size_t i = 0; i < orders; i++) {
        char details[DETAILS_SIZE];

        fill(details, sizeof details, (seed * orders + i) * sizeof details);
        sqlite3_bind_int(insert, 1, (int)random_below(&random, customers));
        sqlite3_bind_blob(insert, 2, details, sizeof details, SQLITE_STATIC);
        expect(shop, sqlite3_step(insert), SQLITE_DONE);
        sqlite3_reset(insert);
    }
    sqlite3_finalize(insert);
    shop_execute(shop, "COMMIT");
}

size_t shop_size(const struct shop *shop)
{
    sqlite3_stmt *query =
        prepare(shop, "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size");
    size_t size;

    expect(shop, sqlite3_step(query), SQLITE_ROW);
    size = (size_t)sqlite3_column_int64(query, 0);
    sqlite3_finalize(query);
    return size;
}

/* The query gives the columns of `orders`. */
static uint64_t digest_orders(const struct shop *shop, sqlite3_stmt *query)
{
    uint64_t digest = 0;
    int result;

    while ((result = sqlite3_step(query)) == SQLITE_ROW) {
        uint64_t details[DETAILS_SIZE / sizeof(uint64_t)];

        for (int column = 0; column < 3; column++)
            digest = scramble(digest + (uint64_t)sqlite3_column_int64(query, column));
        if (sqlite3_column_bytes(query, 3) != DETAILS_SIZE)
            fail("an order's details have the wrong size");
        memcpy(details, sqlite3_column_blob(query, 3), sizeof details);
        for (size_t i = 0; i < COUNT(details); i++)
            digest = digest * 31 + details[i];
    }
    expect(shop, result, SQLITE_DONE);
    sqlite3_reset(query);
    return digest;
}

uint64_t shop_history(struct shop *shop, size_t customer)
{
    if (!shop->history)
        shop->history = prepare(shop, "SELECT * FROM orders WHERE customer = ? ORDER BY id");
    sqlite3_bind_int(shop->history, 1, (int)customer);
    return digest_orders(shop, shop->history);
}

/* A state of 2 to 101 always takes one byte, so the database does not grow. */
void shop_ship(struct shop *shop, size_t customer)
{
    if (!shop->ship)
        shop->ship = prepare(shop, "UPDATE orders SET state = 2 + (state - 1) % 100 "
                                   "WHERE id = (SELECT max(id) FROM orders WHERE customer = ?)");
    sqlite3_bind_int(shop->ship, 1, (int)customer);
    expect(shop, sqlite3_step(shop->ship), SQLITE_DONE);
    sqlite3_reset(shop->ship);
}

uint64_t shop_audit(const struct shop *shop)
{
    sqlite3_stmt *query = prepare(shop, "PRAGMA integrity_check");
    const char *verdict;
    uint64_t digest;

    expect(shop, sqlite3_step(query), SQLITE_ROW);
    verdict = (const char *)sqlite3_column_text(query, 0);
    if (strcmp(verdict, "ok") != 0)
        fail("integrity_check: %s", verdict);
    sqlite3_finalize(query);

    query = prepare(shop, "SELECT * FROM orders ORDER BY id");
    digest = digest_orders(shop, query);
    sqlite3_finalize(query);
    return digest;
}

void shop_finish(struct shop *shop)
{
    sqlite3_finalize(shop->history);
    sqlite3_finalize(shop->ship);
    shop->history = shop->ship = NULL;
}
