#include "store/codec.h"

#include "os/library.h"
#include "os/memory.h"
#include "os/sys.h"

#include <sched.h>
#include <stdatomic.h>
#include <string.h>

/* More than there are threads that pack. Only those that are used take RAM. */
#define WORKSPACES 16

/* A codec's state is too large for a stack, and malloc is out of bounds. */
struct workspace {
    _Alignas(64) atomic_bool taken;
    char *memory;
    void *packer, *unpacker; /* within `memory`; null until first use */
};

struct codec {
    struct dm_library library;
    /* Sets how much memory a workspace needs. */
    dmem_result (*open)(const struct dm_library *library, size_t *size, struct dm_error *error);
    size_t (*pack)(void *to, size_t room, const void *page);
    bool (*unpack)(void *page, const void *from, size_t size);
};

static struct {
    const struct codec *codec;
    size_t workspace_size;
    struct workspace workspaces[WORKSPACES];
} state;

/* No thread blocks while it has one, so the wait is short. */
__attribute__((unused)) static struct workspace *claim(void)
{
    for (;; (void)sched_yield()) {
        for (struct workspace *w = state.workspaces; w < state.workspaces + WORKSPACES; w++) {
            if (!atomic_load_explicit(&w->taken, memory_order_relaxed) &&
                !atomic_exchange_explicit(&w->taken, true, memory_order_acquire))
                return w;
        }
    }
}

__attribute__((unused)) static void release(struct workspace *workspace)
{
    atomic_store_explicit(&workspace->taken, false, memory_order_release);
}

#if DM_HAVE_LZ4
#include <lz4.h>
#pragma weak LZ4_sizeofState
#pragma weak LZ4_compress_fast_extState
#pragma weak LZ4_decompress_safe

static struct {
    __typeof__(LZ4_sizeofState) *state_size;
    __typeof__(LZ4_compress_fast_extState) *compress;
    __typeof__(LZ4_decompress_safe) *decompress;
} lz4;

static dmem_result open_lz4(const struct dm_library *library, size_t *size, struct dm_error *error)
{
    const struct dm_import imports[] = {DM_IMPORT(lz4, state_size, LZ4_sizeofState),
                                        DM_IMPORT(lz4, compress, LZ4_compress_fast_extState),
                                        DM_IMPORT(lz4, decompress, LZ4_decompress_safe)};
    dmem_result result = dm_library_open(library, imports, DM_COUNT(imports), error);

    if (result == DMEM_OK)
        *size = (size_t)lz4.state_size();
    return result;
}

static size_t pack_lz4(void *to, size_t room, const void *page)
{
    struct workspace *workspace = claim();
    int size = lz4.compress(workspace->memory, page, to, (int)dm_page(),
                            (int)dm_min(room, 2 * dm_page()), 1);

    release(workspace);
    return size > 0 ? (size_t)size : 0;
}

static bool unpack_lz4(void *page, const void *from, size_t size)
{
    return lz4.decompress(from, page, (int)size, (int)dm_page()) == (int)dm_page();
}

#define LZ4_OPERATIONS open_lz4, pack_lz4, unpack_lz4
#else
#define LZ4_OPERATIONS NULL, NULL, NULL
#endif

#if DM_HAVE_ZSTD
#define ZSTD_STATIC_LINKING_ONLY /* for contexts in memory of ours */
#include <zstd.h>
#pragma weak ZSTD_getCParams
#pragma weak ZSTD_estimateCCtxSize_usingCParams
#pragma weak ZSTD_estimateDCtxSize
#pragma weak ZSTD_initStaticCCtx
#pragma weak ZSTD_initStaticDCtx
#pragma weak ZSTD_compressCCtx
#pragma weak ZSTD_decompressDCtx

#define LEVEL 1

static struct {
    __typeof__(ZSTD_getCParams) *parameters;
    __typeof__(ZSTD_estimateCCtxSize_usingCParams) *estimate_packer;
    __typeof__(ZSTD_estimateDCtxSize) *estimate_unpacker;
    __typeof__(ZSTD_initStaticCCtx) *init_packer;
    __typeof__(ZSTD_initStaticDCtx) *init_unpacker;
    __typeof__(ZSTD_compressCCtx) *compress;
    __typeof__(ZSTD_decompressDCtx) *decompress;
    size_t packer_size, unpacker_size;
} zstd;

static dmem_result open_zstd(const struct dm_library *library, size_t *size, struct dm_error *error)
{
    const struct dm_import imports[] = {
        DM_IMPORT(zstd, parameters, ZSTD_getCParams),
        DM_IMPORT(zstd, estimate_packer, ZSTD_estimateCCtxSize_usingCParams),
        DM_IMPORT(zstd, estimate_unpacker, ZSTD_estimateDCtxSize),
        DM_IMPORT(zstd, init_packer, ZSTD_initStaticCCtx),
        DM_IMPORT(zstd, init_unpacker, ZSTD_initStaticDCtx),
        DM_IMPORT(zstd, compress, ZSTD_compressCCtx),
        DM_IMPORT(zstd, decompress, ZSTD_decompressDCtx)};
    dmem_result result = dm_library_open(library, imports, DM_COUNT(imports), error);

    if (result != DMEM_OK)
        return result;
    zstd.packer_size =
        dm_round_up(zstd.estimate_packer(zstd.parameters(LEVEL, dm_page(), 0)), dm_page());
    zstd.unpacker_size = zstd.estimate_unpacker();
    *size = zstd.packer_size + zstd.unpacker_size;
    return DMEM_OK;
}

static size_t pack_zstd(void *to, size_t room, const void *page)
{
    struct workspace *workspace = claim();

    if (workspace->packer == NULL)
        workspace->packer = zstd.init_packer(workspace->memory, zstd.packer_size);
    size_t size = workspace->packer == NULL
                      ? 0
                      : zstd.compress(workspace->packer, to, room, page, dm_page(), LEVEL);
    release(workspace);
    /* Error codes are small negative numbers. */
    return size <= dm_min(room, 2 * dm_page()) ? size : 0;
}

static bool unpack_zstd(void *page, const void *from, size_t size)
{
    struct workspace *workspace = claim();

    if (workspace->unpacker == NULL)
        workspace->unpacker =
            zstd.init_unpacker(workspace->memory + zstd.packer_size, zstd.unpacker_size);
    bool whole = workspace->unpacker != NULL &&
                 zstd.decompress(workspace->unpacker, page, dm_page(), from, size) == dm_page();
    release(workspace);
    return whole;
}

#define ZSTD_OPERATIONS open_zstd, pack_zstd, unpack_zstd
#else
#define ZSTD_OPERATIONS NULL, NULL, NULL
#endif

static const struct codec codecs[] = {
    [DM_COMPRESSION_LZ4] = {{"DMEM_COMPRESSION=lz4", "liblz4.so.1", "liblz4-1", "liblz4-dev",
                             "-llz4"},
                            LZ4_OPERATIONS},
    [DM_COMPRESSION_ZSTD] = {{"DMEM_COMPRESSION=zstd", "libzstd.so.1", "libzstd1", "libzstd-dev",
                              "-lzstd"},
                             ZSTD_OPERATIONS},
};

/* The workspaces, and then three pages for the trial. */
static size_t mapped_size(void)
{
    return WORKSPACES * state.workspace_size + 3 * dm_page();
}

/* If the program has loaded the library lazily, this also binds the library's own calls. */
static bool passes_trial(char *page)
{
    char *packed = page + dm_page();
    char *unpacked = packed + dm_page();

    for (size_t i = 0; i < dm_page(); i++)
        page[i] = (char)(i * i / 512 % 23);
    size_t size = dm_codec_pack(packed, dm_page(), page);
    bool passes = dm_codec_unpack(unpacked, packed, size) && memcmp(page, unpacked, dm_page()) == 0;
    (void)dm_memory_drop((uintptr_t)page, 3 * dm_page());
    return passes;
}

dmem_result dm_codec_open(enum dm_compression compression, struct dm_error *error)
{
    const struct codec *codec = &codecs[compression];
    size_t size = 0;

    dm_codec_close();
    if (compression == DM_COMPRESSION_NONE)
        return DMEM_OK;
    dmem_result result = codec->open != NULL ? codec->open(&codec->library, &size, error)
                                             : dm_library_open(&codec->library, NULL, 0, error);
    if (result != DMEM_OK)
        return result;

    state.workspace_size = dm_round_up(size, dm_page());
    char *memory = dm_memory_map(mapped_size(), 0);
    if (memory == NULL)
        return dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "no address space for compression");
    for (size_t i = 0; i < WORKSPACES; i++)
        state.workspaces[i].memory = memory + i * state.workspace_size;
    state.codec = codec;
    if (passes_trial(memory + WORKSPACES * state.workspace_size))
        return DMEM_OK;
    dm_codec_close();
    return dm_fail(error, DMEM_ERR_UNSUPPORTED, "%s needs %s, which fails to pack a trial page",
                   codec->library.setting, codec->library.soname);
}

void dm_codec_close(void)
{
    dm_memory_unmap(state.workspaces[0].memory, mapped_size());
    memset(&state, 0, sizeof state);
}

/* A thread that the child does not have may have been halfway through a page. */
void dm_codec_after_fork(void)
{
    for (struct workspace *w = state.workspaces; w < state.workspaces + WORKSPACES; w++) {
        if (atomic_load(&w->taken)) {
            w->packer = w->unpacker = NULL;
            release(w);
        }
    }
}

size_t dm_codec_pack(void *to, size_t room, const void *page)
{
    return state.codec != NULL ? state.codec->pack(to, room, page) : 0;
}

bool dm_codec_unpack(void *page, const void *from, size_t size)
{
    return state.codec != NULL && size != 0 && size <= 2 * dm_page() &&
           state.codec->unpack(page, from, size);
}
