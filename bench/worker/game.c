/*
 * A game that goes through its levels in turn, with RAM for two. A level is assets of mixed sizes,
 * which lie among those of the other levels, and code. A round is one pass through all levels.
 */
#include "backing.h"
#include "data.h"
#include "observe.h"
#include "threads.h"

enum {
    LEVELS = 4,
    FRAMES_TO_SEE_ALL = 8, /* a level's first frames use all of its assets between them */
    WORDS_PER_STEP = 512,  /* a frame reads one word in so many of an asset */
};

#define SMALLEST_ASSET (16 * KIB)
#define LARGEST_ASSET (256 * KIB)

typedef uint64_t draw_fn(const uint64_t *asset, size_t words);

#define LEVEL_CODE(level, factor)                                                      \
    DMEM_CODE_SECTION(level);                                                          \
    DMEM_CODE(level) static uint64_t draw_##level(const uint64_t *asset, size_t words) \
    {                                                                                  \
        uint64_t sum = 0;                                                              \
                                                                                       \
        for (size_t i = 0; i < words; i += WORDS_PER_STEP)                             \
            sum = sum * (factor) + asset[i];                                           \
        return sum;                                                                    \
    }

LEVEL_CODE(forest, 3)
LEVEL_CODE(desert, 5)
LEVEL_CODE(harbour, 7)
LEVEL_CODE(castle, 11)

struct level {
    draw_fn *draw;
    dmem_block code;
    struct region assets;
    size_t *order; /* in which the frames use the assets */
    const struct backing *backing;
    pthread_t loader;
    bool has_loader;
};

struct game {
    const struct backing *backing;
    struct level levels[LEVELS];
    size_t frames; /* in each level */
    uint64_t period;
    bool prefetching;
};

static void lay_out_assets(struct game *game, size_t level_size)
{
    size_t page = dmem_page_size();
    char *next = map_memory(LEVELS * (level_size + round_up(LARGEST_ASSET, page)));
    uint64_t random = 0;

    for (size_t i = 0; i < LEVELS; i++)
        game->levels[i].assets.blocks =
            allocate(level_size / SMALLEST_ASSET + 1, sizeof(dmem_block));
    while (game->levels[0].assets.size < level_size) {
        size_t size =
            round_up(SMALLEST_ASSET + random_below(&random, LARGEST_ASSET - SMALLEST_ASSET), page);

        for (size_t i = 0; i < LEVELS; i++, next += size) {
            struct region *assets = &game->levels[i].assets;

            assets->blocks[assets->count++] = (dmem_block){next, size};
            assets->size += size;
        }
    }
}

/* The library is only told the working set, and finds out by itself which level to evict. */
static void open_levels(struct game *game)
{
    size_t level_size = game->levels[0].assets.size;

    if (game->backing->ours)
        MUST(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE, 2 * level_size + level_size / 2));
    for (size_t i = 0; i < LEVELS; i++) {
        struct level *level = &game->levels[i];

        level->backing = game->backing;
        level->order = shuffled(level->assets.count);
        game->backing->open(&level->assets);
        if (game->backing->ours)
            MUST(dmem_add_memory_to_group(level->assets.group, 1, &level->code));
        if (game->backing->evict)
            game->backing->evict(&level->assets);
    }
}

static uint64_t draw_frame(const struct level *level, size_t frame)
{
    size_t count = level->assets.count;
    size_t share = (count + FRAMES_TO_SEE_ALL - 1) / FRAMES_TO_SEE_ALL;
    uint64_t picture = 0;

    for (size_t i = frame * share; i < (frame + 1) * share; i++) {
        dmem_block asset = level->assets.blocks[level->order[i % count]];

        picture += level->draw(asset.addr, asset.size / sizeof(uint64_t));
    }
    return picture;
}

static void *run_loader(void *context)
{
    struct level *level = context;

    level->backing->fetch(&level->assets);
    /* In a virtual machine, the first access to a page is slow even once it is mapped. */
    for (size_t i = 0; i < level->assets.count; i++)
        touch_pages(level->assets.blocks[i].addr, level->assets.blocks[i].size);
    return NULL;
}

/* A rival gets a thread for it. */
static void prefetch(struct level *level)
{
    if (level->backing->ours) {
        MUST(dmem_prefetch_group(level->assets.group));
    } else {
        level->loader = start_thread(run_loader, level);
        level->has_loader = true;
    }
}

static void enter(struct level *level)
{
    if (level->has_loader)
        pthread_join(level->loader, NULL);
    else if (level->backing->fetch)
        level->backing->fetch(&level->assets);
    level->has_loader = false;
}

/* Plays a level. A late frame delays those that follow it. */
static uint64_t play(const struct game *game, struct level *level, struct level *next)
{
    uint64_t digest = 0;
    uint64_t lost = 0;

    for (size_t frame = 0; frame < game->frames; frame++) {
        uint64_t start = now();
        uint64_t time;

        if (frame == 0)
            enter(level);
        if (frame == game->frames / 2 && game->prefetching)
            prefetch(next);
        digest = scramble(digest + draw_frame(level, frame));

        time = now() - start;
        sample("frame", (double)time);
        lost += time > game->period ? time - game->period : 0;
        sleep_until(start + game->period);
    }
    sample("lost per level", (double)lost);
    return digest;
}

/* The rivals' eviction is not timed, and their code stays in RAM. */
static uint64_t visit(struct game *game, size_t index)
{
    struct level *level = &game->levels[index];
    struct level *next = &game->levels[(index + 1) % LEVELS];
    struct stopwatch watch;
    uint64_t digest;

    if (game->backing->evict && region_resident_bytes(&next->assets) > 0)
        not_cold(game->backing, "the next level was still in RAM");
    watch = stopwatch_start();
    digest = play(game, level, next);
    stopwatch_report_cpu(watch, game->frames);

    region_verify(&level->assets);
    if (game->backing->evict && !game->backing->ours)
        game->backing->evict(&level->assets);
    return digest;
}

static uint64_t trial(void *context, size_t variant)
{
    struct game *game = context;
    struct level *level = &game->levels[0];
    uint64_t start, time;

    level->assets.variant = variant;
    game->backing->evict(&level->assets);
    start = now();
    game->backing->fetch(&level->assets);
    draw_frame(level, 0);
    time = now() - start;
    game->backing->evict(&level->assets);
    return time;
}

static void choose_variant(struct game *game)
{
    size_t best = tune_backing(game->backing, trial, game);

    for (size_t i = 0; i < LEVELS; i++) {
        game->levels[i].assets.variant = best;
        game->backing->evict(&game->levels[i].assets);
    }
}

void bench_game(void)
{
    static struct game game;

    game = (struct game){
        .backing = chosen_backing(),
        .levels = {{.draw = draw_forest, .code = DMEM_CODE_BLOCK(forest)},
                   {.draw = draw_desert, .code = DMEM_CODE_BLOCK(desert)},
                   {.draw = draw_harbour, .code = DMEM_CODE_BLOCK(harbour)},
                   {.draw = draw_castle, .code = DMEM_CODE_BLOCK(castle)}},
        .frames = parameter("frames"),
        .period = parameter("period"),
        .prefetching = parameter("prefetch"),
    };
    if (game.prefetching && !game.backing->ours && !game.backing->fetch)
        fail("this method cannot prefetch");
    need_memory(LEVELS * parameter("size"));
    lay_out_assets(&game, parameter("size"));
    open_levels(&game);
    if (game.backing->variants)
        choose_variant(&game);
    if (game.prefetching) {
        prefetch(&game.levels[0]);
        sleep_for(game.frames / 2 * game.period);
    }

    while (next_round()) {
        size_t read_before = disk_bytes_read();

        for (size_t i = 0; i < LEVELS; i++)
            answer(visit(&game, i));
        /* A prefetch may carry over from one round into the next. */
        if (game.backing->evict &&
            disk_bytes_read() - read_before < (LEVELS - 1) * game.levels[0].assets.size)
            not_cold(game.backing, "the levels were not read from disk");
    }
    if (game.levels[0].has_loader)
        enter(&game.levels[0]);
}
