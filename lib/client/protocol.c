#include "client/protocol.h"

#include <errno.h>
#include <string.h>

#define FIELD sizeof(uint64_t)

/* The fields follow it, and then the text. */
struct header {
    uint16_t version, type, field_count, text_length;
};

_Static_assert(offsetof(struct dm_msg, text) - offsetof(struct dm_msg, fields) ==
                   DM_FIELDS_MAX * FIELD,
               "a message has more than DM_FIELDS_MAX fields");

static size_t size_of(struct header header)
{
    return sizeof header + header.field_count * FIELD + header.text_length;
}

struct dm_msg *dm_msg_init(struct dm_msg *message, enum dm_msg_type type)
{
    memset(message, 0, sizeof *message);
    message->type = type;
    return message;
}

void dm_msg_set_text(struct dm_msg *message, const char *text)
{
    size_t length = strnlen(text, DM_TEXT_MAX);

    memcpy(message->text, text, length);
    message->text[length] = '\0';
}

bool dm_packet_add(struct dm_packet *packet, const struct dm_msg *message)
{
    struct header header = {DM_PROTOCOL_VERSION, (uint16_t)message->type, DM_FIELDS_MAX,
                            (uint16_t)strnlen(message->text, DM_TEXT_MAX)};
    unsigned char *at = packet->bytes + packet->length;

    while (header.field_count > 0 && message->fields[header.field_count - 1] == 0)
        header.field_count--;
    if (size_of(header) > DM_PACKET_MAX - packet->length)
        return false;
    at = mempcpy(at, &header, sizeof header);
    at = mempcpy(at, message->fields, header.field_count * FIELD);
    memcpy(at, message->text, header.text_length);
    packet->length += size_of(header);
    return true;
}

bool dm_packet_has_room(const struct dm_packet *packet, size_t count)
{
    struct header largest = {.field_count = DM_FIELDS_MAX, .text_length = DM_TEXT_MAX};

    return count * size_of(largest) <= DM_PACKET_MAX - packet->length;
}

static int read_header(const struct dm_packet *packet, size_t offset, struct header *header)
{
    size_t left = dm_less(packet->length, offset);

    if (left < sizeof *header)
        return -EBADMSG;
    memcpy(header, packet->bytes + offset, sizeof *header);
    if (header->version != DM_PROTOCOL_VERSION)
        return -EPROTONOSUPPORT;
    return size_of(*header) <= left ? 0 : -EBADMSG;
}

int dm_packet_check(const struct dm_packet *packet)
{
    struct header header;
    size_t offset = 0;

    do {
        int result = read_header(packet, offset, &header);
        if (result < 0)
            return result;
        offset += size_of(header);
    } while (offset < packet->length);
    return 0;
}

bool dm_packet_next(const struct dm_packet *packet, size_t *offset, struct dm_msg *message)
{
    struct header header;

    if (read_header(packet, *offset, &header) < 0)
        return false;
    const unsigned char *fields = packet->bytes + *offset + sizeof header;
    memset(message, 0, sizeof *message);
    message->type = header.type;
    memcpy(message->fields, fields, dm_min(header.field_count, DM_FIELDS_MAX) * FIELD);
    memcpy(message->text, fields + header.field_count * FIELD,
           dm_min(header.text_length, DM_TEXT_MAX));
    *offset += size_of(header);
    return true;
}
