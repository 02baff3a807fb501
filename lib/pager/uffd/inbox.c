#include "pager/uffd/uffd.h"

#include "os/records.h"
#include "pager/core/core.h"

#define MESSAGES_A_TURN 64

struct kept {
    struct dm_list link;
    struct dm_message event;
};

static struct dm_list events;
static const struct dm_inbox_handlers *handlers;

void dm_inbox_init(const struct dm_inbox_handlers *given)
{
    handlers = given;
    dm_list_init(&events);
}

void dm_inbox_keep(const struct dm_message *message)
{
    if (message->kind == DM_MESSAGE_MISSING || message->kind == DM_MESSAGE_PROTECTED) {
        handlers->fault(message);
        return;
    }
    struct kept *kept = DM_NEW(struct kept);
    kept->event = *message;
    dm_list_init(&kept->link);
    dm_list_put_last(&events, &kept->link);
    dm_uffd_set_unrecorded(true);
}

bool dm_inbox_has_move_to(struct dm_range pages)
{
    DM_LIST_EACH(kept, &events, struct kept, link) {
        if (dm_overlap(dm_message_target(&kept->event), pages))
            return true;
    }
    return false;
}

bool dm_inbox_record(void)
{
    bool any = !dm_list_empty(&events);

    DM_LIST_EACH(kept, &events, struct kept, link) {
        handlers->event(&kept->event);
        dm_list_unlink(&kept->link);
        DM_DELETE(kept);
    }
    dm_uffd_set_unrecorded(false);
    return any;
}

bool dm_inbox_is_calm(void)
{
    if (dm_uffd_mmap_changing()) {
        dm_wake_after_mmap_change();
        return false;
    }
    handlers->all_in();
    return true;
}

bool dm_inbox_read(void)
{
    struct dm_message message;
    bool any = dm_inbox_record();

    for (int count = 0; count < MESSAGES_A_TURN && dm_uffd_read(&message); count++) {
        dm_inbox_keep(&message);
        (void)dm_inbox_record();
        any = true;
    }
    if (handlers->in_doubt())
        (void)dm_inbox_is_calm();
    return any;
}
