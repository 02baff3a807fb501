/* A game gives its memory up in the background, keeps its music, and gets the rest back at once. */
#include "check.h"

#include <stdio.h>
#include <string.h>

static void *new_asset(dmem_group *group, size_t size)
{
    check(dmem_create_group(0, group, 0, NULL));
    return memset(allocate(*group, size), 1, size);
}

static bool is_resident(dmem_group group, size_t size)
{
    return stats_of(group).resident_bytes >= size;
}

int main(void)
{
    size_t music_size = 256 << 10, menu_size = 1 << 20, world_size = 12 << 20;
    dmem_group groups[3];

    check(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE, 64 << 20));
    check(dmem_set_working_set_size(DMEM_MODE_SHARED, 8 << 20));
    check(dmem_set_cooperative_level(0, DMEM_COOP_SHARED | DMEM_COOP_PRESERVE_STATE));

    check(dmem_set_pool_limits(DMEM_POOL_CODE, 4 << 20, 4 << 20));  /* fixed */
    check(dmem_set_pool_limits(DMEM_POOL_FILE, 8 << 20, 32 << 20)); /* may burst */

    void *music = new_asset(&groups[0], music_size);
    void *menu = new_asset(&groups[1], menu_size);
    new_asset(&groups[2], world_size);

    check(dmem_lock(DMEM_LOCK_SHARED_SOFT, music, music_size));
    check(dmem_lock(DMEM_LOCK_SOFT, menu, menu_size));

    check(dmem_set_focus(false)); /* down to 8 MiB; the music stays */
    if (!is_resident(groups[0], music_size))
        errx(1, "the music has left RAM");

    check(dmem_set_focus(true)); /* returns with all back in RAM */
    if (!is_resident(groups[1], menu_size) || !is_resident(groups[2], world_size))
        errx(1, "the state was not preserved");

    check(dmem_unlock(menu));
    check(dmem_unlock(music));
    puts("The game is as it was.");
    return 0;
}
