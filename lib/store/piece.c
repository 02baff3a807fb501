#include "store/piece.h"

#include "os/sys.h"
#include "store/codec.h"

#include <stdatomic.h>
#include <string.h>

/* A packed piece starts with the exact size of what follows, and is padded with zeros. */
typedef uint16_t packed_size;

/* A child goes on from its parent's count, under a key of its own. */
static _Atomic uint64_t nonces;

/* Returns 0 if it would save less than a sixteenth. */
static size_t pack_page(char *to, const void *page)
{
    packed_size size = (packed_size)dm_codec_pack(to + sizeof size,
                                                  dm_page() - dm_page() / 16 - sizeof size, page);
    size_t length = dm_round_up(sizeof size + size, DM_PIECE_UNIT);

    if (size == 0)
        return 0;
    memcpy(to, &size, sizeof size);
    memset(to + sizeof size + size, 0, length - sizeof size - size);
    return length;
}

bool dm_page_packs(const void *page)
{
    char scratch[dm_page()];

    return pack_page(scratch, page) != 0;
}

void dm_piece_encode(struct dm_entry *entry, const struct dm_key *key, bool pack, void *to,
                     const void *page)
{
    size_t packed = pack ? pack_page(to, page) : 0;
    size_t length = packed != 0 ? packed : dm_page();

    entry->length = length / DM_PIECE_UNIT & 0xfff;
    if (key != NULL) {
        entry->nonce = atomic_fetch_add(&nonces, 1);
        dm_cipher_seal(key, entry->nonce, to, packed != 0 ? to : page, length, entry->tag);
    } else if (packed == 0) {
        memcpy(to, page, length);
    }
}

static bool unpack_page(const struct dm_entry *entry, const struct dm_key *key, void *page,
                        const char *piece)
{
    size_t length = dm_entry_length(entry);
    packed_size size;

    if (length == 0 || length > dm_page())
        return false;

    char unsealed[length];

    if (key != NULL && !dm_cipher_unseal(key, entry->nonce, unsealed, piece, length, entry->tag))
        return false;
    if (key != NULL)
        piece = unsealed;
    memcpy(&size, piece, sizeof size);
    return sizeof size + size <= length && dm_codec_unpack(page, piece + sizeof size, size);
}

bool dm_piece_decode(const struct dm_entry *entry, const struct dm_key *key, void *page,
                     const void *piece)
{
    if (dm_entry_length(entry) != dm_page()) {
        if (!unpack_page(entry, key, page, piece))
            return false;
    } else if (key != NULL) {
        return dm_cipher_unseal(key, entry->nonce, page, piece, dm_page(), entry->tag);
    } else if (page != piece) {
        memcpy(page, piece, dm_page());
    }
    return dm_checksum(page, dm_page()) == entry->print.low;
}
