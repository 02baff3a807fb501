/* A level of a game: two buffers from malloc and a function, which come back together. */
#include "check.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

DMEM_CODE_SECTION(boss);

DMEM_CODE(boss) static int fight(int round)
{
    return round * round;
}

int main(void)
{
    size_t mesh_size = 3 << 20, sound_size = 1 << 20;
    char *mesh = malloc(mesh_size), *sound = malloc(sound_size);

    if (mesh == NULL || sound == NULL)
        err(1, "malloc");
    memset(mesh, 'm', mesh_size);
    memset(sound, 's', sound_size);

    dmem_block blocks[] = {{mesh, mesh_size}, {sound, sound_size}};
    dmem_group level;

    if (dmem_create_group(0, &level, 2, blocks) != DMEM_OK)
        errx(1, "%s", dmem_last_error());

    dmem_block code = DMEM_CODE_BLOCK(boss);

    check(dmem_add_memory_to_group(level, 1, &code));
    check(dmem_evict_group(level));
    printf("The boss does %d damage.\n", fight(3)); /* loads the mesh and the sound too */

    dmem_stats stats = stats_of(level);
    if (stats.loads != 1 || stats.resident_bytes != stats.managed_bytes)
        errx(1, "the call did not load the level");
    if (mesh[mesh_size / 2] != 'm' || sound[sound_size / 2] != 's')
        errx(1, "the level has changed");

    check(dmem_discard_group(level)); /* nothing need be read back */
    check(dmem_destroy_group(level));
    free(mesh);
    free(sound);
    return 0;
}
