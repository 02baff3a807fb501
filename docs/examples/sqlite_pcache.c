/*
 * A page is a block: its bytes, then SQLite's extra bytes. SQLite keeps a page pinned while it is
 * in use or dirty, so a pinned page is a held block, and any other may go unasked. The pool takes
 * the place of PRAGMA cache_size.
 *
 * SQLite's own cache takes the pages that must not be refused: those of in-memory databases, and
 * those needed while the whole pool is pinned, for as long as they are pinned themselves.
 */
#include "sqlite_pcache.h"

#include <directmemory/directmemory.h>
#include <sqlite3.h>
#include <string.h>

enum { DO_NOT_CREATE, CREATE_IF_EASY, CREATE_AT_ANY_COST };

static sqlite3_pcache_methods2 builtin;

/* SQLite uses each from one thread at a time. */
struct pages {
    dmem_cache *blocks;
    sqlite3_pcache *overflow;
    size_t page_size, extra_size;
    unsigned highest_key;
    bool purgeable;
};

/* Follows the extra bytes of every page. */
struct tail {
    dmem_cache_block *block; /* null in the overflow */
    bool pinned;             /* SQLite's pins do not nest, and holds do */
};

static struct tail *tail_of(const struct pages *pages, const sqlite3_pcache_page *page)
{
    return (void *)((char *)page->pExtra + pages->extra_size);
}

static sqlite3_pcache *create(int page_size, int extra_size, int purgeable)
{
    struct pages *pages = sqlite3_malloc(sizeof *pages);

    if (pages == NULL)
        return NULL;
    *pages = (struct pages){.page_size = (size_t)page_size,
                            .extra_size = ((size_t)extra_size + 7) / 8 * 8,
                            .purgeable = purgeable};
    size_t extras = pages->extra_size + sizeof(struct tail);
    pages->overflow = builtin.xCreate(page_size, (int)extras, purgeable);
    if (pages->overflow != NULL &&
        dmem_cache_register(&pages->blocks, pages->page_size + extras, NULL, NULL) == DMEM_OK)
        return (sqlite3_pcache *)pages;
    if (pages->overflow != NULL)
        builtin.xDestroy(pages->overflow);
    sqlite3_free(pages);
    return NULL;
}

static void ignore_size(sqlite3_pcache *cache, int count)
{
    (void)cache;
    (void)count;
}

static int count_pages(sqlite3_pcache *cache)
{
    struct pages *pages = (struct pages *)cache;
    size_t count = 0;

    (void)dmem_cache_get_size(pages->blocks, &count, NULL);
    return (int)count + builtin.xPagecount(pages->overflow);
}

static sqlite3_pcache_page *fetch_block(struct pages *pages, unsigned key, unsigned flags)
{
    dmem_cache_block *block;
    bool created;

    flags |= DMEM_CACHE_HOLD | DMEM_CACHE_MAKE_MRU;
    if (dmem_cache_find(pages->blocks, key, 0, flags, &block, &created) != DMEM_OK)
        return NULL;
    sqlite3_pcache_page *page = (void *)block->app_data;
    if (created) {
        *page = (sqlite3_pcache_page){block->data, (char *)block->data + pages->page_size};
        memset(page->pExtra, 0, pages->extra_size);
        pages->highest_key = key > pages->highest_key ? key : pages->highest_key;
    } else if (tail_of(pages, page)->pinned) {
        (void)dmem_cache_unhold(block);
    }
    *tail_of(pages, page) = (struct tail){.block = block, .pinned = true};
    return page;
}

/* Refused an easy page, SQLite writes a dirty one out, unpins it, and insists. */
static sqlite3_pcache_page *fetch(sqlite3_pcache *cache, unsigned key, int effort)
{
    struct pages *pages = (struct pages *)cache;
    sqlite3_pcache_page *page = builtin.xFetch(pages->overflow, key, DO_NOT_CREATE);

    if (page == NULL && pages->purgeable)
        page = fetch_block(pages, key, effort == DO_NOT_CREATE ? 0 : DMEM_CACHE_CREATE);
    if (page == NULL && effort == CREATE_AT_ANY_COST &&
        (page = builtin.xFetch(pages->overflow, key, effort)) != NULL)
        tail_of(pages, page)->block = NULL;
    return page;
}

static void unpin(sqlite3_pcache *cache, sqlite3_pcache_page *page, int discard)
{
    struct pages *pages = (struct pages *)cache;
    struct tail *tail = tail_of(pages, page);

    tail->pinned = false;
    if (tail->block == NULL)
        builtin.xUnpin(pages->overflow, page, discard || pages->purgeable);
    else
        (void)(discard ? dmem_cache_free(tail->block) : dmem_cache_unhold(tail->block));
}

static void rekey(sqlite3_pcache *cache, sqlite3_pcache_page *page, unsigned old_key, unsigned key)
{
    struct pages *pages = (struct pages *)cache;
    dmem_cache_block *block = tail_of(pages, page)->block;
    sqlite3_pcache_page *displaced = key != old_key ? fetch(cache, key, DO_NOT_CREATE) : NULL;

    if (displaced != NULL)
        unpin(cache, displaced, true);
    if (block == NULL)
        builtin.xRekey(pages->overflow, page, old_key, key);
    else
        (void)dmem_cache_rekey(block, key, 0);
    pages->highest_key = key > pages->highest_key ? key : pages->highest_key;
}

static bool free_from(dmem_cache_block *block, void *limit)
{
    if (block->key1 >= *(unsigned *)limit)
        (void)dmem_cache_free(block);
    return true;
}

/* SQLite calls this at every commit, mostly with nothing to do. */
static void truncate_pages(sqlite3_pcache *cache, unsigned limit)
{
    struct pages *pages = (struct pages *)cache;

    builtin.xTruncate(pages->overflow, limit);
    if (limit > pages->highest_key)
        return;
    (void)dmem_cache_enumerate(pages->blocks, free_from, &limit);
    pages->highest_key = limit > 0 ? limit - 1 : 0;
}

static bool free_unpinned(dmem_cache_block *block, void *unused)
{
    (void)unused;
    if (!dmem_cache_is_held(block))
        (void)dmem_cache_free(block);
    return true;
}

static void shrink(sqlite3_pcache *cache)
{
    (void)dmem_cache_enumerate(((struct pages *)cache)->blocks, free_unpinned, NULL);
}

static void destroy(sqlite3_pcache *cache)
{
    struct pages *pages = (struct pages *)cache;

    (void)dmem_cache_enumerate(pages->blocks, free_from, &(unsigned){0});
    (void)dmem_cache_unregister(pages->blocks);
    builtin.xDestroy(pages->overflow);
    sqlite3_free(pages);
}

int use_block_cache_for_sqlite(void)
{
    int result = sqlite3_config(SQLITE_CONFIG_GETPCACHE2, &builtin);
    sqlite3_pcache_methods2 methods = {
        .iVersion = 1,
        .pArg = builtin.pArg,
        .xInit = builtin.xInit,
        .xShutdown = builtin.xShutdown,
        .xCreate = create,
        .xCachesize = ignore_size,
        .xPagecount = count_pages,
        .xFetch = fetch,
        .xUnpin = unpin,
        .xRekey = rekey,
        .xTruncate = truncate_pages,
        .xDestroy = destroy,
        .xShrink = shrink,
    };

    return result == SQLITE_OK ? sqlite3_config(SQLITE_CONFIG_PCACHE2, &methods) : result;
}
