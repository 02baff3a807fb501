/* Pieces, as a damaged file may give them: they decode to the page that was put, or not at all. */
#include "fuzz.h"

#include "os/sys.h"
#include "store/codec.h"
#include "store/piece.h"

#include <string.h>

/* The first byte of an input chooses. */
enum { ZSTD = 1, SEALED = 2, FORGED = 4 };

static const struct dm_key *prepare(uint8_t choice)
{
    static enum dm_compression open;
    static const struct dm_key *key;
    enum dm_compression wanted = choice & ZSTD ? DM_COMPRESSION_ZSTD : DM_COMPRESSION_LZ4;
    struct dm_error error;

    if (key == NULL) {
        dm_checksum_init();
        REQUIRE(dm_cipher_open(&error) == DMEM_OK && dm_cipher_key(&key) == 0);
    }
    if (open != wanted)
        REQUIRE(dm_codec_open(wanted, &error) == DMEM_OK);
    open = wanted;
    return choice & SEALED ? key : NULL;
}

/* From memory of the exact size, so that the sanitizer sees a byte too many. */
static bool decodes(const struct dm_entry *entry, const struct dm_key *key, const char *piece,
                    const char *expected)
{
    char *exact = memcpy(malloc(dm_entry_length(entry)), piece, dm_entry_length(entry));
    char *page = malloc(dm_page());
    bool decoded = dm_piece_decode(entry, key, page, exact);

    REQUIRE(!decoded || memcmp(page, expected, dm_page()) == 0);
    free(page);
    free(exact);
    return decoded;
}

/* Each three bytes of the input are a place and the bits to change there. */
static void damage(char *piece, size_t length, const uint8_t *data, size_t size)
{
    for (size_t i = 0; i + 3 <= dm_min(size, 12); i += 3)
        piece[(size_t)(data[i] | data[i + 1] << 8) % length] ^= (char)data[i + 2];
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size < 2)
        return 0;

    uint8_t choice = *data++;
    const struct dm_key *key = prepare(choice);
    char page[dm_page()];
    char piece[dm_page()];
    char sound[dm_page()];

    size--;
    memcpy(page, data, dm_min(size, dm_page()));
    for (size_t filled = size; filled < dm_page(); filled *= 2)
        memcpy(page + filled, page, dm_min(filled, dm_page() - filled));
    struct dm_entry entry = {.print = dm_fingerprint(page, dm_page())};
    dm_piece_encode(&entry, key, true, piece, page);
    REQUIRE(decodes(&entry, key, piece, page));

    size_t length = dm_entry_length(&entry);
    memcpy(sound, piece, length);
    if (choice & FORGED)
        memcpy(piece, data, dm_min(size, length));
    else
        damage(piece, length, data, size);
    REQUIRE(!decodes(&entry, key, piece, page) || key == NULL || memcmp(piece, sound, length) == 0);
    return 0;
}
