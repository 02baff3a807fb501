#include "store/copy.h"

#include "os/records.h"
#include "os/sys.h"

#include <string.h>

/*
 * A copy has one of these for each bit of its count, the largest first. So no byte is wasted, and
 * the records have so few sizes that each finds a new user when it is freed.
 */
struct dm_entries {
    struct dm_entries *next;
    char bytes[];
};

static size_t stride(void)
{
    return dm_store_settings.encryption ? sizeof(struct dm_entry)
                                        : offsetof(struct dm_entry, nonce);
}

static size_t top_bit(size_t count)
{
    return (size_t)1 << (63 - __builtin_clzll(count));
}

static size_t record_size(size_t count)
{
    return sizeof(struct dm_entries) + top_bit(count) * stride();
}

static char *entry_at(const struct dm_copy *copy, size_t page)
{
    struct dm_entries *entries = copy->entries;
    size_t rank = dm_bitmap_rank(&copy->pages, page);

    for (size_t left = copy->count; rank >= top_bit(left); left -= top_bit(left)) {
        DM_ASSERT(entries != NULL);
        rank -= top_bit(left);
        entries = entries->next;
    }
    DM_ASSERT(entries != NULL);
    return entries->bytes + rank * stride();
}

struct dm_copy *dm_copy_new(struct dm_slot *slot, struct dm_bitmap pages)
{
    if (!dm_bitmap_any(pages))
        return NULL;

    struct dm_copy *copy = DM_NEW(struct dm_copy);
    struct dm_entries **link = &copy->entries;

    *copy =
        (struct dm_copy){.pages = pages, .slot = slot, .count = (uint32_t)dm_bitmap_count(pages)};
    slot->users++;
    for (size_t left = copy->count; left != 0; left -= top_bit(left)) {
        *link = dm_record_take(record_size(left));
        link = &(*link)->next;
    }
    return copy;
}

void dm_copy_free(struct dm_copy **copy)
{
    struct dm_copy *old = *copy;

    if (old == NULL)
        return;
    for (size_t left = old->count; left != 0; left -= top_bit(left)) {
        struct dm_entries *entries = old->entries;

        old->entries = entries->next;
        dm_record_give(entries, record_size(left));
    }
    dm_slot_remove_live(old->slot, old->bytes);
    dm_slot_release(old->slot);
    DM_DELETE(old);
    *copy = NULL;
}

struct dm_bitmap dm_copy_pages(const struct dm_copy *copy)
{
    return copy != NULL ? copy->pages : DM_NO_PAGES;
}

void dm_copy_set(struct dm_copy *copy, size_t page, const struct dm_entry *entry)
{
    memcpy(entry_at(copy, page), entry, stride());
    copy->bytes += (uint32_t)dm_entry_length(entry);
    dm_slot_add_live(copy->slot, dm_entry_length(entry));
}

bool dm_copy_get(const struct dm_copy *copy, size_t page, struct dm_entry *entry)
{
    if (copy == NULL || !dm_bitmap_has(&copy->pages, page))
        return false;
    memcpy(entry, entry_at(copy, page), stride());
    return true;
}

void dm_copy_unconfirm(struct dm_copy *copy, size_t page)
{
    memset(entry_at(copy, page), 0, sizeof(struct dm_checksum));
}

struct dm_copy *dm_copy_part(const struct dm_copy *copy, size_t first, struct dm_bitmap keep)
{
    if (copy == NULL)
        return NULL;

    struct dm_bitmap pages =
        dm_bitmap_and(dm_bitmap_slice(copy->pages, first, DM_WINDOW_PAGES), keep);
    struct dm_copy *part = dm_copy_new(copy->slot, pages);
    struct dm_entry entry;

    DM_BITMAP_EACH(page, &pages) {
        if (part != NULL && dm_copy_get(copy, first + page, &entry))
            dm_copy_set(part, page, &entry);
    }
    return part;
}

/* Copies that share a slot share its garbage and its padding. */
struct dm_store_usage dm_copy_usage(const struct dm_copy *copy)
{
    size_t bytes = copy != NULL ? (size_t)copy->slot->used * copy->bytes / copy->slot->live : 0;

    if (copy != NULL && copy->slot->place.file == NULL)
        return (struct dm_store_usage){.ram = bytes};
    return (struct dm_store_usage){.disk = bytes};
}

/* Moving what a fork has frozen would free nothing. */
bool dm_copy_is_wasteful(const struct dm_copy *copy)
{
    if (copy == NULL || !dm_slot_wastes(copy->slot, copy->slot->used, copy->slot->live))
        return false;
    return copy->slot->place.file == NULL ||
           (dm_disk_is_ours(copy->slot->place) && !dm_disk_is_frozen(copy->slot->place));
}
