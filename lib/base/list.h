/* An intrusive, circular, doubly linked list. A link that is in no list points to itself. */
#ifndef DM_BASE_LIST_H
#define DM_BASE_LIST_H

#include "base/common.h"

struct dm_list {
    struct dm_list *prev, *next;
};

/* Visits each `type` in a list. The body may unlink or free the one that it is given. */
#define DM_LIST_EACH(item, head, type, field)                                                     \
    for (type *item = DM_OWNER((head)->next, type, field), *item##_next;                          \
         &item->field != (head) && (item##_next = DM_OWNER(item->field.next, type, field), true); \
         item = item##_next)

static inline void dm_list_init(struct dm_list *link)
{
    link->prev = link;
    link->next = link;
}

static inline bool dm_list_empty(const struct dm_list *head)
{
    return head->next == head;
}

static inline void dm_list_unlink(struct dm_list *link)
{
    link->prev->next = link->next;
    link->next->prev = link->prev;
    dm_list_init(link);
}

/* Takes `link` out of the list that it is in, if any, and puts it after `place`. */
static inline void dm_list_put_after(struct dm_list *place, struct dm_list *link)
{
    if (place == link)
        return;
    dm_list_unlink(link);
    link->prev = place;
    link->next = place->next;
    place->next->prev = link;
    place->next = link;
}

static inline void dm_list_put_last(struct dm_list *head, struct dm_list *link)
{
    dm_list_put_after(head->prev, link);
}

#endif
