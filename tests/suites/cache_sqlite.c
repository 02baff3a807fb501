/* The example that makes the block cache SQLite's page cache. */
#include "../../docs/examples/sqlite_pcache.h"
#include "support/paging.h"

#include <criterion/criterion.h>
#include <sqlite3.h>
#include <stdio.h>

#define POOL (64 * PAGE)

/* Vacuuming moves pages to other keys and truncates, and so does rolling back. */
static const char *const script[] = {
    "PRAGMA auto_vacuum = FULL; PRAGMA synchronous = OFF; PRAGMA temp_store = FILE",
    "CREATE TABLE t(id INTEGER PRIMARY KEY, k INTEGER, text TEXT); CREATE INDEX by_k ON t(k)",
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3000) "
    "INSERT INTO t SELECT i, i * 7919 % 1009, printf('%d%.*c', i, i % 700, 'x') FROM n",
    "SELECT k, count(*), sum(length(text)), max(text) FROM t GROUP BY k",
    "BEGIN; UPDATE t SET text = text || text; SELECT sum(length(text)) FROM t; ROLLBACK",
    "DELETE FROM t WHERE id % 3 = 0 OR id < 700",
    "BEGIN; UPDATE t SET k = k + 1 WHERE id % 5 = 0; SAVEPOINT s; DELETE FROM t WHERE k < 500;"
    "SELECT count(*) FROM t; ROLLBACK TO s; COMMIT",
    "PRAGMA shrink_memory; SELECT count(*), sum(b.id) FROM t a JOIN t b ON a.k = b.k",
    "PRAGMA page_size = 1024; VACUUM; PRAGMA page_count",
    "ATTACH ':memory:' AS m; CREATE TABLE m.u AS SELECT * FROM t; DELETE FROM u WHERE k % 2 = 0;"
    "SELECT count(*), sum(length(text)) FROM u",
    "SELECT * FROM t ORDER BY k, id",
};

/* The number of values seen, and a hash of them in order. */
struct answers {
    uint64_t count, hash;
};

static int note_row(void *context, int columns, char **values, char **names)
{
    struct answers *answers = context;

    (void)names;
    for (int i = 0; i < columns; i++, answers->count++)
        for (const char *c = values[i] != NULL ? values[i] : "null"; *c != '\0'; c++)
            answers->hash = answers->hash * 1099511628211U + (unsigned char)*c + answers->count;
    return 0;
}

static int expect_ok(void *rows, int columns, char **values, char **names)
{
    (void)names;
    CHECK(columns == 1 && strcmp(values[0], "ok") == 0);
    ++*(size_t *)rows;
    return 0;
}

/* Runs the script in two databases, step by step in turn. Returns the most that the pool held. */
static size_t run_script(const char *name, struct answers *answers)
{
    sqlite3 *databases[2];
    size_t most = 0;
    size_t rows = 0;

    for (size_t i = 0; i < 2; i++) {
        char file[32];
        snprintf(file, sizeof file, "%s-%zu.db", name, i);
        CHECK(sqlite3_open(test_path(file), &databases[i]) == SQLITE_OK);
    }
    for (size_t i = 0; i < 2 * COUNT(script); i++) {
        if (sqlite3_exec(databases[i % 2], script[i / 2], note_row, answers, NULL) != SQLITE_OK)
            FAIL("%s: %s", script[i / 2], sqlite3_errmsg(databases[i % 2]));
        most = dm_max(most, pool_stats(DMEM_POOL_CACHE).resident_bytes);
    }
    for (size_t i = 0; i < 2; i++) {
        CHECK(sqlite3_exec(databases[i], "PRAGMA integrity_check", expect_ok, &rows, NULL) == 0);
        CHECK(sqlite3_close(databases[i]) == SQLITE_OK);
    }
    CHECK_EQ(rows, 2);
    CHECK(sqlite3_shutdown() == SQLITE_OK);
    return most;
}

Test(cache_sqlite, answers_are_the_same_as_on_its_own_cache)
{
    struct answers own = {0}, ours = {0};

    CHECK(setenv("SQLITE_TMPDIR", test_folder(), 1) == 0);
    CHECK_EQ(run_script("own", &own), 0);
    CHECK(use_block_cache_for_sqlite() == SQLITE_OK);
    CHECK_OK(dmem_set_pool_limits(DMEM_POOL_CACHE, POOL, POOL));
    size_t most = run_script("ours", &ours);
    CHECK_LE(POOL / 2, most);
    CHECK_LE(most, POOL);
    CHECK_LE(10000, own.count);
    CHECK_EQ(ours.count, own.count);
    CHECK_EQ(ours.hash, own.hash);
    CHECK_EQ(pool_stats(DMEM_POOL_CACHE).resident_bytes, 0);
    CHECK_OK(dmem_shutdown());
}
