/* The messages between programs, dmemd and dmemctl. docs/protocol.md is their specification. */
#ifndef DM_CLIENT_PROTOCOL_H
#define DM_CLIENT_PROTOCOL_H

#include "base/common.h"

/* New types and new trailing fields leave it as it is. */
#define DM_PROTOCOL_VERSION 1

#define DM_PACKET_MAX 8192
#define DM_FIELDS_MAX 16
#define DM_TEXT_MAX 255

enum dm_msg_type {
    DM_MSG_RESULT = 1,
    DM_MSG_JOIN = 2,
    DM_MSG_REPORT = 3,
    DM_MSG_WISH = 4,
    DM_MSG_TRACK = 5,
    DM_MSG_TRACKED = 6,
    DM_MSG_GRANT = 7,
    DM_MSG_TRIM = 8,
    DM_MSG_FOCUS = 9,
    DM_MSG_LIST = 10,
    DM_MSG_SUMMARY = 11,
    DM_MSG_PROGRAM = 12,
    DM_MSG_DESCRIBE = 13,
    DM_MSG_DETAILS = 14,
    DM_MSG_POOL = 15,
    DM_MSG_GROUP = 16
};

enum dm_focus {
    DM_FOCUS_NONE = 0,
    DM_FOCUS_INITIAL = 1, /* that with which a process starts */
    DM_FOCUS_GIVEN = 2    /* by dmem_set_focus, by dmemctl or by the active window */
};

enum dm_outcome {
    DM_OUTCOME_DONE = 0,
    DM_OUTCOME_REFUSED = 1,
    DM_OUTCOME_NO_PROGRAM = 2,
    DM_OUTCOME_NO_DISPLAY = 3,
    DM_OUTCOME_NO_WINDOW = 4
};

/* A program's own word on its focus. */
struct dm_wish {
    uint64_t serial, focused;
};

struct dm_join {
    struct dm_wish wish;
    uint64_t focus, focused_at;
};

struct dm_report {
    uint64_t demand, filled, locked;
    uint64_t working_set[2]; /* with the focus, without it */
};

struct dm_grant {
    uint64_t serial; /* of the last wish that the daemon had heard */
    uint64_t focus, focused_at, share, limit;
};

struct dm_summary {
    uint64_t budget, automatic, more, has_display;
};

struct dm_program {
    uint64_t id, pid, focus, share, limit, window;
    struct dm_report report;
};

struct dm_counters {
    uint64_t managed, resident, faults, loads, evictions;
    uint64_t stored, ram_store;
};

struct dm_details {
    uint64_t peer, after;
    uint64_t next; /* the `after` that gets the groups that did not fit; 0 if all did */
    uint64_t focused, locked;
    struct dm_counters counters;
};

struct dm_pool_row {
    uint64_t pool, target, max, trims;
    struct dm_counters counters;
};

struct dm_group_row {
    uint64_t group, locks, idle_milliseconds;
    struct dm_counters counters;
};

/* Every field is a uint64_t, and one that is not sent is 0. */
struct dm_msg {
    unsigned type;
    union {
        uint64_t fields[DM_FIELDS_MAX];
        uint64_t outcome; /* RESULT */
        uint64_t after;   /* LIST */
        struct dm_join join;
        struct dm_report report;
        struct dm_wish wish;
        struct {
            uint64_t serial, window;
        } track;
        struct {
            uint64_t serial, outcome;
        } tracked;
        struct dm_grant grant;
        struct {
            uint64_t program, keep;
        } order; /* TRIM, FOCUS */
        struct dm_summary summary;
        struct dm_program program;
        struct {
            uint64_t peer, after;
        } describe;
        struct dm_details details;
        struct dm_pool_row pool;
        struct dm_group_row group;
    };
    char text[DM_TEXT_MAX + 1];
};

struct dm_packet {
    size_t length;
    unsigned char bytes[DM_PACKET_MAX];
};

/* Clears `message`, all of its union included, and returns it. */
struct dm_msg *dm_msg_init(struct dm_msg *message, enum dm_msg_type type);

/* Cuts `text` short if it must. */
void dm_msg_set_text(struct dm_msg *message, const char *text);

/* Returns false, and adds nothing, if it does not fit. */
bool dm_packet_add(struct dm_packet *packet, const struct dm_msg *message);

/* Whether `count` more messages are sure to fit. */
bool dm_packet_has_room(const struct dm_packet *packet, size_t count);

/* Returns 0, -EPROTONOSUPPORT for another version, or -EBADMSG. */
int dm_packet_check(const struct dm_packet *packet);

/* Reads the message at `*offset` and moves past it. Returns false if there is no sound one. */
bool dm_packet_next(const struct dm_packet *packet, size_t *offset, struct dm_msg *message);

#endif
