#include "content.h"

#include "data.h"
#include "shop.h"

#include <string.h>

#define PERIOD (4 * MIB)
#define STAMP sizeof(uint64_t)

/* A row and its index entry take more than this. */
enum { LEAST_ROW_SIZE = 100 };

/* Multiplying by large primes stands in for random(), which would differ between the methods. */
static const char customers[] =
    "CREATE TABLE customers(id INTEGER PRIMARY KEY, email, address, joined, balance, token, plan);"
    "CREATE INDEX by_email ON customers(email);"
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %lld) "
    "INSERT INTO customers SELECT i,"
    " 'customer' || (i * 7919 %% 1000003) || '@shop' || (i * 31 %% 97) || '.example.com',"
    " (i * 613 %% 997) || ' Market Street, Springfield ' || (10000 + i * 104729 %% 89989),"
    " datetime(1500000000 + i * 15485863 %% 200000033, 'unixepoch'),"
    " i * 1299709 %% 100003,"
    " printf('%%08x', i * 2654435761 %% 4294967291),"
    " CASE i * i %% 7 WHEN 1 THEN 'free' WHEN 2 THEN 'monthly' ELSE 'yearly' END FROM n";

static void fill_from_database(char *pages, size_t size)
{
    char *sql = sqlite3_mprintf(customers, (long long)(size / LEAST_ROW_SIZE));
    struct shop shop = {0};
    sqlite3_int64 length = 0;
    unsigned char *image;

    if (!sql || sqlite3_open(":memory:", &shop.db) != SQLITE_OK)
        fail("cannot open a database");
    shop_execute(&shop, sql);
    image = sqlite3_serialize(shop.db, "main", &length, 0);
    if (!image || (size_t)length < size)
        fail("the database is smaller than %zu bytes", size);
    memcpy(pages, image, size);
    sqlite3_free(image);
    sqlite3_free(sql);
    sqlite3_close(shop.db);
}

static void fill_at_random(char *pages, size_t size)
{
    fill(pages, size, 0);
}

struct content chosen_content(size_t size)
{
    static const struct kind {
        const char *name;
        void (*fill)(char *pages, size_t size);
    } kinds[] = {{"sqlite", fill_from_database}, {"random", fill_at_random}};
    struct content content = {.size = least(size, PERIOD)};

    if (size == 0 || size % dmem_page_size() != 0)
        fail("the size must be whole pages");
    content.pages = map_memory(content.size);
    CHOOSE("content", kinds)->fill(content.pages, content.size);
    return content;
}

void content_fill(struct content content, char *memory, size_t size, uint64_t version)
{
    size_t page = dmem_page_size();

    for (size_t at = 0; at < size; at += page) {
        uint64_t stamp = at + version;

        memcpy(memory + at, content.pages + at % content.size, page);
        memcpy(memory + at, &stamp, STAMP);
    }
}

void content_verify_page(struct content content, const char *memory, size_t offset,
                         uint64_t version)
{
    const char *expected = content.pages + offset % content.size;
    uint64_t stamp = offset + version;

    if (memcmp(memory + offset, &stamp, STAMP) != 0 ||
        memcmp(memory + offset + STAMP, expected + STAMP, dmem_page_size() - STAMP) != 0)
        fail("wrong data in the page at offset %zu", offset);
}

void content_verify(struct content content, const char *memory, size_t size, uint64_t version)
{
    for (size_t at = 0; at < size; at += dmem_page_size())
        content_verify_page(content, memory, at, version);
}
