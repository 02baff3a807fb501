/* A group leaves RAM, and a plain read brings it back. */
#include <directmemory/directmemory.h>

#include <err.h>
#include <stdio.h>
#include <string.h>

int main(void)
{
    dmem_group group;

    if (dmem_create_group(0, &group, 0, NULL) != DMEM_OK)
        errx(1, "%s", dmem_last_error());
    char *text = dmem_group_alloc(group, 8 << 20);
    if (text == NULL)
        errx(1, "%s", dmem_last_error());
    snprintf(text, 8 << 20, "back from the disk");

    if (dmem_evict_group(group) != DMEM_OK) /* its RAM is free now */
        errx(1, "%s", dmem_last_error());
    printf("The text is %s.\n", text); /* the first read loads the group */

    return strcmp(text, "back from the disk") != 0;
}
