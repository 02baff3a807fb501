#include "dmemd/focus.h"

#include "os/sys.h"

#include <string.h>

static bool has_focus(const struct dm_peer *peer)
{
    return dm_is_program(peer) && peer->grant.focus != DM_FOCUS_NONE;
}

static bool has_window(const struct dm_peer *peer)
{
    return peer->lineage.windows[0] != 0;
}

static bool is_active(const struct dm_daemon *daemon, const struct dm_peer *peer)
{
    return dm_lineages_meet(&peer->lineage, &daemon->active);
}

void dm_focus_give(struct dm_daemon *daemon, struct dm_peer *program)
{
    for (size_t i = 0; i < daemon->peer_count; i++)
        daemon->peers[i]->grant.focus = DM_FOCUS_NONE;
    program->grant.focus = DM_FOCUS_GIVEN;
    program->grant.focused_at = dm_now();
    daemon->unsettled = true;
}

uint64_t dm_focus_recency(const struct dm_daemon *daemon, const struct dm_peer *program)
{
    return has_focus(program) && is_active(daemon, program) ? DM_NEVER : program->grant.focused_at;
}

static struct dm_peer *most_recent(const struct dm_daemon *daemon,
                                   bool (*counts)(const struct dm_peer *))
{
    struct dm_peer *best = NULL;

    for (size_t i = 0; i < daemon->peer_count; i++) {
        struct dm_peer *peer = daemon->peers[i];
        if (counts(peer) &&
            (best == NULL || dm_focus_recency(daemon, peer) > dm_focus_recency(daemon, best)))
            best = peer;
    }
    return best;
}

struct dm_peer *dm_focus_front(const struct dm_daemon *daemon)
{
    return most_recent(daemon, has_focus);
}

static bool would_have_focus(const struct dm_peer *peer)
{
    return has_focus(peer) || (dm_is_program(peer) && peer->wish.focused && !has_window(peer));
}

void dm_focus_pass_back(struct dm_daemon *daemon)
{
    struct dm_peer *heir = most_recent(daemon, would_have_focus);

    if (heir != NULL && !has_focus(heir))
        heir->grant.focus = DM_FOCUS_INITIAL;
}

static void follow_window(struct dm_daemon *daemon, struct dm_peer *program)
{
    if (!daemon->active_known || !dm_is_program(program) || !has_window(program))
        return;
    if (is_active(daemon, program))
        dm_focus_give(daemon, program);
    else
        program->grant.focus = DM_FOCUS_NONE;
}

static void answer(struct dm_peer *program, enum dm_outcome outcome)
{
    program->tracked_due = true;
    program->track_outcome = outcome;
}

void dm_focus_track(struct dm_daemon *daemon, struct dm_peer *program, uint64_t serial,
                    uint64_t window)
{
    program->track_serial = serial;
    program->tracked_due = false;
    if (window == 0) {
        program->lineage = (struct dm_lineage){{0}};
        answer(program, DM_OUTCOME_DONE);
    } else if (window > UINT32_MAX) {
        answer(program, DM_OUTCOME_NO_WINDOW);
    } else if (window == program->lineage.windows[0]) {
        answer(program, DM_OUTCOME_DONE);
    } else if (!dm_x11_check(daemon->x11, program->id, serial, (uint32_t)window)) {
        answer(program, DM_OUTCOME_NO_DISPLAY);
    }
}

static void take_checked(struct dm_daemon *daemon, const struct dm_x11_news *news)
{
    struct dm_peer *program = dm_peer_find(daemon, news->peer);

    if (program == NULL || program->track_serial != news->serial)
        return;
    answer(program, news->outcome);
    if (news->outcome == DM_OUTCOME_DONE) {
        program->lineage = news->lineage;
        follow_window(daemon, program);
    }
}

/* Only a change counts, so that a focus given by other means lasts until the next one. */
static void take_active(struct dm_daemon *daemon, const struct dm_lineage *active)
{
    if (daemon->active_known && memcmp(active, &daemon->active, sizeof *active) == 0)
        return;
    daemon->active_known = true;
    daemon->active = *active;
    for (size_t i = 0; i < daemon->peer_count; i++)
        follow_window(daemon, daemon->peers[i]);
}

/* The server reuses the numbers of windows that are gone. With 0, all are. */
static void forget_windows(struct dm_daemon *daemon, uint32_t window)
{
    for (size_t i = 0; i < daemon->peer_count; i++) {
        struct dm_peer *peer = daemon->peers[i];
        if (window == 0 || peer->lineage.windows[0] == window)
            peer->lineage = (struct dm_lineage){{0}};
    }
}

void dm_focus_take_news(struct dm_daemon *daemon, const struct dm_x11_news *news)
{
    daemon->unsettled = true;
    switch (news->kind) {
    case DM_X11_CHECKED:
        take_checked(daemon, news);
        break;
    case DM_X11_ACTIVE:
        take_active(daemon, &news->lineage);
        break;
    case DM_X11_DESTROYED:
        forget_windows(daemon, news->lineage.windows[0]);
        break;
    case DM_X11_LOST:
        daemon->active_known = false;
        forget_windows(daemon, 0);
        break;
    }
}
