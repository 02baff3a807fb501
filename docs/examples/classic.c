/* The classic calls, in the order in which a program makes them. */
#include "check.h"

#include <string.h>

static void play(void *art, size_t art_size, void *sound, size_t sound_size)
{
    dmem_block first = {art, art_size}, second = {sound, sound_size};
    size_t most, wanted = 32 << 20;
    dmem_group scene;

    /* SetCooperativeLevel, GetMaxPhysicalMemory, SetProcessWorkingSetSize */
    check(dmem_set_cooperative_level(0, DMEM_COOP_EXCLUSIVE | DMEM_COOP_PRESERVE_STATE));
    check(dmem_get_max_physical_memory(DMEM_MODE_EXCLUSIVE, &most));
    check(dmem_set_working_set_size(DMEM_MODE_EXCLUSIVE, wanted < most ? wanted : most));

    /* CreateGroup, AddMemoryToGroup, Lock */
    check(dmem_create_group(DMEM_GROUP_PRELOAD, &scene, 1, &first));
    check(dmem_add_memory_to_group(scene, 1, &second));
    check(dmem_lock(DMEM_LOCK_SOFT, art, art_size));

    /* Unlock, DeleteMemoryFromGroup, DestroyGroup */
    check(dmem_unlock(art));
    check(dmem_delete_memory_from_group(scene, 1, &sound));
    check(dmem_destroy_group(scene));
}

int main(void)
{
    static char art[1 << 20], sound[1 << 20];

    memset(art, 'a', sizeof art);
    memset(sound, 's', sizeof sound);
    play(art, sizeof art, sound, sizeof sound);
    return art[sizeof art / 2] != 'a' || sound[sizeof sound / 2] != 's';
}
