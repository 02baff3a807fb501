/* The space that a packed store takes while its pages are replaced by others of other lengths. */
#include "content.h"
#include "data.h"
#include "observe.h"

#include <lz4.h>
#include <stdlib.h>
#include <string.h>

struct churn {
    struct content content;
    char *memory;
    size_t pages;
    /* What each page holds follows from its seed. */
    uint64_t *seeds;
    uint64_t random;
    char *scratch;
};

/* One page in eight is zeros, one does not pack, and the rest are any of the content's. */
static void make_page(const struct churn *churn, char *memory, uint64_t seed)
{
    size_t page = dmem_page_size();
    size_t kind = random_below(&seed, 8);
    size_t which = random_below(&seed, churn->content.size / page);

    if (kind == 0)
        memset(memory, 0, page);
    else if (kind == 1)
        fill(memory, page, which * page);
    else
        memcpy(memory, churn->content.pages + which * page, page);
}

static void replace_page(struct churn *churn, size_t index)
{
    churn->seeds[index] = scramble(++churn->random);
    make_page(churn, churn->memory + index * dmem_page_size(), churn->seeds[index]);
}

static void replace_some(struct churn *churn)
{
    for (size_t left = 1 + random_below(&churn->random, churn->pages / 4); left > 0; left--)
        replace_page(churn, random_below(&churn->random, churn->pages));
}

static void verify_all(const struct churn *churn)
{
    size_t page = dmem_page_size();

    for (size_t i = 0; i < churn->pages; i++) {
        make_page(churn, churn->scratch, churn->seeds[i]);
        if (memcmp(churn->memory + i * page, churn->scratch, page) != 0)
            fail("wrong data in page %zu", i);
    }
}

/* A page that LZ4 would make longer counts as itself. */
static size_t packed_size(const struct churn *churn)
{
    int page = (int)dmem_page_size();
    size_t sum = 0;

    for (size_t i = 0; i < churn->pages; i++) {
        int length =
            LZ4_compress_default(churn->memory + i * (size_t)page, churn->scratch, page, page);

        sum += (size_t)(length > 0 ? length : page);
    }
    return sum;
}

void bench_churn(void)
{
    size_t size = parameter("size");
    struct churn churn = {.pages = size / dmem_page_size()};
    dmem_group group;
    size_t rss_before;

    need_memory(2 * size);
    need_disk(size);
    churn.content = chosen_content(size);
    churn.memory = map_huge(size);
    churn.seeds = allocate(churn.pages, sizeof *churn.seeds);
    churn.scratch = allocate(1, dmem_page_size());
    start_library();
    rss_before = rss();
    for (size_t i = 0; i < churn.pages; i++)
        replace_page(&churn, i);
    group = group_of(churn.memory, size, 0);

    while (next_round()) {
        size_t packed, taken;

        for (size_t step = 0; step < parameter("steps"); step++) {
            replace_some(&churn);
            MUST(dmem_evict_group(group));
            sleep_for(parameter("pause"));
            verify_all(&churn);
        }
        packed = packed_size(&churn);
        MUST(dmem_evict_group(group));
        sleep_for(parameter("settle"));
        taken = store_size() > 0 ? store_size() : rss() - least(rss(), rss_before);
        sample("taken", (double)taken);
        sample("of LZ4's output", (double)taken / (double)packed);
    }
    verify_all(&churn);
    free(churn.scratch);
    free(churn.seeds);
}
