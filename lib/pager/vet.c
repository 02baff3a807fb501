#include "pager/vet.h"

#include "os/maps.h"
#include "os/memory.h"
#include "os/sys.h"
#include "pager/forbidden.h"
#include "pager/loop.h"
#include "pager/origin.h"

#include <stdlib.h>
#include <string.h>

/* Two threads must not both replace the same pages of a file. */
static pthread_mutex_t vetting = PTHREAD_MUTEX_INITIALIZER;

void dm_vet_lock(void)
{
    (void)pthread_mutex_lock(&vetting);
}

void dm_vet_unlock(void)
{
    (void)pthread_mutex_unlock(&vetting);
}

void dm_vetted_free(struct dm_vetted *vetted)
{
    if (vetted->blocks != vetted->few_blocks)
        dm_memory_unmap(vetted->blocks, vetted->block_count * sizeof *vetted->blocks);
    if (vetted->pieces != vetted->few_pieces)
        dm_memory_unmap(vetted->pieces, vetted->piece_room * sizeof *vetted->pieces);
}

const struct dm_range *dm_vetted_find(const struct dm_vetted *vetted, struct dm_range bytes)
{
    size_t low = 0;

    for (size_t high = vetted->block_count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (vetted->blocks[middle].end <= bytes.start)
            low = middle + 1;
        else
            high = middle;
    }
    return low < vetted->block_count && dm_overlap(vetted->blocks[low], bytes)
               ? &vetted->blocks[low]
               : NULL;
}

static dmem_result no_memory(struct dm_error *error)
{
    return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "no memory for the list of blocks");
}

static int by_start(const void *a, const void *b)
{
    uintptr_t x = ((const struct dm_range *)a)->start;
    uintptr_t y = ((const struct dm_range *)b)->start;

    return (x > y) - (x < y);
}

static dmem_result copy_blocks(struct dm_vetted *vetted, const dmem_block *blocks,
                               struct dm_error *error)
{
    size_t count = vetted->block_count;

    if (count > DM_FEW_BLOCKS)
        vetted->blocks = dm_memory_map(count * sizeof *vetted->blocks, 0);
    if (vetted->blocks == NULL)
        return no_memory(error);
    for (size_t i = 0; i < count; i++) {
        uintptr_t start = (uintptr_t)blocks[i].addr;
        size_t size = blocks[i].size;
        if (start == 0 || start > INTPTR_MAX || size > INTPTR_MAX - start)
            return dm_fail(error, DMEM_ERR_BAD_ADDRESS, "block %zu (%zu bytes at %p) %s", i, size,
                           (void *)start, start == 0 ? "is null" : "wraps around");
        if (size == 0)
            return dm_fail(error, DMEM_ERR_INVALID, "block %zu (at %p) is empty", i, (void *)start);
        vetted->blocks[i] = (struct dm_range){start, start + size};
    }
    qsort(vetted->blocks, count, sizeof *vetted->blocks, by_start);
    for (size_t i = 1; i < count; i++) {
        if (vetted->blocks[i].start < vetted->blocks[i - 1].end)
            return dm_fail(error, DMEM_ERR_INVALID, "the blocks at %p and %p overlap",
                           (void *)vetted->blocks[i - 1].start, (void *)vetted->blocks[i].start);
    }
    return DMEM_OK;
}

static bool add_piece(struct dm_vetted *vetted, struct dm_piece piece)
{
    if (vetted->piece_count == vetted->piece_room) {
        size_t room = 2 * vetted->piece_room + vetted->block_count;
        struct dm_piece *pieces = dm_memory_map(room * sizeof *pieces, 0);
        if (pieces == NULL)
            return false;
        memcpy(pieces, vetted->pieces, vetted->piece_count * sizeof *pieces);
        if (vetted->pieces != vetted->few_pieces)
            dm_memory_unmap(vetted->pieces, vetted->piece_room * sizeof *pieces);
        vetted->pieces = pieces;
        vetted->piece_room = room;
    }
    vetted->pieces[vetted->piece_count++] = piece;
    return true;
}

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* Why a mapping cannot be paged, or null. */
static const char *objection(const struct dm_mapping *mapping)
{
    const char *name = mapping->name;

    if (mapping->shared)
        return "it is a shared mapping";
    if (starts_with(name, "[stack"))
        return "it is on a stack";
    if (name[0] == '[' && !starts_with(name, "[heap") && !starts_with(name, "[anon:"))
        return "the kernel provides it";
    if (mapping->inode == 0)
        return NULL;
    if (starts_with(name, "/anon_hugepage") || starts_with(name, "anon_inode:") ||
        (starts_with(name, "/dev/") && !starts_with(name, "/dev/shm/")))
        return "it is a mapping of a device or of hugetlbfs";
    return mapping->protection & PROT_READ ? NULL : "it is a mapping of a file that cannot be read";
}

static struct dm_piece piece_of(const struct dm_mapping *mapping, struct dm_range bytes)
{
    struct dm_piece piece = {.pages = dm_pages_around(bytes, dm_page()),
                             .protection = mapping->protection,
                             .own = dm_memory_is_ours(bytes),
                             .file_born = mapping->inode != 0};

    piece.whole = bytes.start == mapping->range.start && bytes.end == mapping->range.end;
    if (piece.file_born) {
        piece.pages = (struct dm_range){dm_round_up(bytes.start, dm_page()),
                                        dm_round_down(bytes.end, dm_page())};
        piece.source_offset = mapping->offset + (piece.pages.start - mapping->range.start);
    }
    return piece;
}

static dmem_result find_pieces(struct dm_vetted *vetted, struct dm_maps *maps,
                               struct dm_range block, struct dm_error *error)
{
    const struct dm_mapping *mapping = &maps->last;

    for (uintptr_t at = block.start; at < block.end; at = mapping->range.end) {
        long result = at >= mapping->range.end ? dm_maps_find(maps, at) : 0;
        if (result < 0 && result != -ENOENT)
            return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "cannot read /proc/self/maps: %s",
                           dm_errno_text(result));
        if (result < 0 || mapping->range.start > at)
            return dm_forbid(error, at, "it is not mapped");
        if (objection(mapping) != NULL)
            return dm_forbid(error, at, objection(mapping));

        struct dm_piece piece = piece_of(mapping, dm_common(block, mapping->range));
        if (piece.pages.start < piece.pages.end && !add_piece(vetted, piece))
            return no_memory(error);
    }
    return DMEM_OK;
}

static dmem_result inspect(struct dm_vetted *vetted, struct dm_maps *maps, struct dm_error *error)
{
    dmem_result result = DMEM_OK;

    for (size_t i = 0; result == DMEM_OK && i < vetted->block_count; i++)
        result = find_pieces(vetted, maps, vetted->blocks[i], error);
    if (result == DMEM_OK)
        result = dm_check_forbidden(vetted, maps, error);
    for (size_t i = 0; result == DMEM_OK && i < vetted->piece_count; i++) {
        if (vetted->pieces[i].file_born)
            result = dm_origin_replace(&vetted->pieces[i], maps, error);
    }
    return result;
}

dmem_result dm_vet(struct dm_vetted *vetted, size_t count, const dmem_block *blocks,
                   struct dm_error *error)
{
    struct dm_maps maps;

    vetted->block_count = count;
    vetted->blocks = vetted->few_blocks;
    vetted->piece_count = 0;
    vetted->piece_room = DM_COUNT(vetted->few_pieces);
    vetted->pieces = vetted->few_pieces;

    dmem_result result = copy_blocks(vetted, blocks, error);
    if (result != DMEM_OK || count == 0)
        return result;
    dm_vet_lock();
    long opened = dm_maps_open(&maps, (dm_pager.settings.disabled & DMEM_CAP_MAP_QUERY) == 0);
    if (opened < 0)
        result = dm_fail(error, opened == -ENOENT ? DMEM_ERR_UNSUPPORTED : DMEM_ERR_OUT_OF_MEMORY,
                         "cannot open /proc/self/maps: %s", dm_errno_text(opened));
    else
        result = inspect(vetted, &maps, error);
    dm_maps_close(&maps);
    dm_vet_unlock();
    return result;
}
