#include "dmemd/encoding.h"

#include <iconv.h>
#include <stdlib.h>
#include <string.h>

/* Without a mark, the zeros around the first character tell, as long as that is ASCII. */
static const char *wide_encoding(const unsigned char *bytes, size_t size)
{
    if (size >= 4 && bytes[0] == 0 && bytes[1] == 0)
        return "UTF-32BE";
    if (size >= 4 && bytes[2] == 0 && bytes[3] == 0)
        return "UTF-32LE";
    if (size >= 2 && (bytes[0] == 0 || memcmp(bytes, "\xfe\xff", 2) == 0))
        return "UTF-16BE";
    if (size >= 2 && (bytes[1] == 0 || memcmp(bytes, "\xff\xfe", 2) == 0))
        return "UTF-16LE";
    return NULL;
}

/* Converts as much as it can. `text` has room for twice `size`. Returns whether that was all. */
static bool convert(const char *encoding, const void *bytes, size_t size, char *text,
                    size_t *length)
{
    iconv_t converter = iconv_open("UTF-8", encoding);
    char *from = (char *)bytes;
    char *to = text;
    size_t room = 2 * size;

    if (converter != (iconv_t)-1) {
        iconv(converter, &from, &size, &to, &room);
        iconv_close(converter);
    }
    *length = (size_t)(to - text);
    return size == 0;
}

static void normalize(char *text)
{
    static const struct {
        const char *from;
        char to; /* 0 to drop it */
    } changes[] = {{"\r\n", '\n'},  {"\r", '\n'},  {"\t", ' '},   {"\u00a0", ' '}, {"\u202f", ' '},
                   {"\u3000", ' '}, {"\ufeff", 0}, {"\u200b", 0}, {"\x1a", 0}};
    char *to = text;

    while (*text != '\0') {
        size_t i = 0;
        while (i < DM_COUNT(changes) &&
               strncmp(text, changes[i].from, strlen(changes[i].from)) != 0)
            i++;
        if (i == DM_COUNT(changes)) {
            *to++ = *text++;
            continue;
        }
        text += strlen(changes[i].from);
        if (changes[i].to != 0)
            *to++ = changes[i].to;
    }
    *to = '\0';
}

static size_t last_line(const char *text)
{
    size_t line = 1;

    for (; *text != '\0'; text++)
        line += *text == '\n';
    return line;
}

char *dm_decode_text(const void *bytes, size_t size, struct dm_error *error)
{
    const char *encoding = wide_encoding(bytes, size);
    char *text = calloc(2 * size + 1, 1);
    size_t length = size;
    bool whole = true;

    if (text == NULL) {
        dm_fail(error, DMEM_ERR_OUT_OF_MEMORY, "line 1: out of memory");
        return NULL;
    }
    if (encoding != NULL)
        whole = convert(encoding, bytes, size, text, &length);
    else
        memcpy(text, bytes, size);
    whole = whole && strlen(text) == length;
    normalize(text);
    if (whole)
        return text;
    dm_fail(error, DMEM_ERR_INVALID, "line %zu: this is not text in %s; save the file as UTF-8",
            last_line(text), encoding != NULL ? encoding : "any known encoding");
    free(text);
    return NULL;
}
