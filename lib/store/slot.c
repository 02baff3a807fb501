#include "store/slot.h"

#include "os/records.h"
#include "os/sys.h"
#include "store/codec.h"
#include "store/request.h"

#include <string.h>

struct dm_store_settings dm_store_settings;

static struct dm_store_usage usage[DM_STORE_ACCOUNTS];
static bool waste_alert;

void dm_store_init(const char *folder, const struct dm_store_settings *settings)
{
    dm_store_settings = *settings;
    memset(usage, 0, sizeof usage);
    dm_disk_init(folder);
    dm_ram_store_init();
    dm_segments_init();
    dm_puts_init();
}

void dm_store_close(void)
{
    dm_disk_close();
    dm_ram_store_close();
    dm_cipher_close();
}

void dm_store_after_fork(bool child)
{
    dm_disk_after_fork(child);
    if (!child)
        return;
    dm_ram_store_after_fork();
    dm_codec_after_fork();
    dm_cipher_after_fork();
}

uint64_t dm_store_run(uint64_t now, bool tidy)
{
    dm_ram_store_run();
    dm_puts_resume();
    return dm_disk_tidy(now, tidy);
}

bool dm_store_is_busy(void)
{
    return dm_disk_is_tidying() || dm_ram_store_is_busy();
}

struct dm_store_usage dm_store_usage(unsigned account)
{
    return usage[account];
}

size_t dm_store_ram(void)
{
    size_t sum = 0;

    for (size_t i = 0; i < DM_STORE_ACCOUNTS; i++)
        sum += usage[i].ram;
    return sum;
}

static size_t *usage_of(const struct dm_slot *slot)
{
    return slot->place.file != NULL ? &usage[slot->account].disk : &usage[slot->account].ram;
}

struct dm_slot *dm_slot_carve(struct dm_location *run, size_t size, unsigned account)
{
    struct dm_slot *slot = DM_NEW(struct dm_slot);

    *slot = (struct dm_slot){
        .place = *run, .size = (uint32_t)size, .users = 1, .account = (uint8_t)account};
    dm_list_init(&slot->link);
    run->offset += size;
    if (run->file != NULL)
        run->file->users++;
    else
        dm_ram_store_list(slot);
    return slot;
}

static void vacate(struct dm_slot *slot)
{
    *usage_of(slot) -= slot->used;
    dm_list_unlink(&slot->link);
    if (slot->place.file != NULL)
        dm_disk_give(slot->place, slot->size);
    else
        dm_ram_store_give(slot->place, slot->size);
}

void dm_slot_release(struct dm_slot *slot)
{
    if (--slot->users != 0) {
        waste_alert |= slot->users > slot->pins && dm_slot_wastes(slot, slot->used, slot->live);
        return;
    }
    vacate(slot);
    DM_DELETE(slot);
}

void dm_slot_move_to_disk(struct dm_slot *slot, struct dm_location place)
{
    vacate(slot);
    slot->place = place;
    place.file->users++;
    usage[slot->account].disk += slot->used;
    usage[slot->account].passed_on += slot->used;
}

void dm_slot_pin(struct dm_slot *slot)
{
    slot->users++;
    slot->pins++;
}

void dm_slot_unpin(struct dm_slot *slot)
{
    slot->pins--;
    dm_slot_release(slot);
}

void dm_slot_use(struct dm_slot *slot, size_t bytes)
{
    slot->used += (uint32_t)bytes;
    *usage_of(slot) += bytes;
}

void dm_slot_add_live(struct dm_slot *slot, size_t bytes)
{
    slot->live += (uint32_t)bytes;
}

void dm_slot_remove_live(struct dm_slot *slot, size_t bytes)
{
    slot->live -= (uint32_t)bytes;
}

bool dm_store_take_waste_alert(void)
{
    bool alert = waste_alert;

    waste_alert = false;
    return alert;
}

/* Whoever asks for compression asks for space, and gets it for more writes. */
bool dm_slot_wastes(const struct dm_slot *slot, size_t used, size_t live)
{
    bool frugal = dm_store_settings.compression != DM_COMPRESSION_NONE || slot->place.file == NULL;

    return used > dm_round_up(live + live / (frugal ? 8 : 2), dm_page());
}

static bool is_writable(const struct dm_slot *slot, const struct dm_key *key)
{
    return slot->key == key && !slot->moving &&
           (slot->place.file == NULL || dm_disk_is_ours(slot->place));
}

bool dm_slot_can_append(const struct dm_slot *slot, const struct dm_key *key, size_t bytes)
{
    return bytes == 0 || (is_writable(slot, key) && slot->used + bytes <= slot->size);
}

/* A child has the RAM store to itself, as it has all private memory. */
bool dm_slot_can_overwrite(const struct dm_slot *slot, const struct dm_key *key)
{
    return slot->plain && is_writable(slot, key) &&
           (slot->place.file == NULL || !dm_disk_is_frozen(slot->place));
}
