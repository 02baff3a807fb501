/* One file, changed through a map and then through a cached handle. */
#include "check.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define SIZE ((size_t)1 << 20)

static void use_a_map(int fd)
{
    dmem_map *map;
    check(dmem_map_create(&map, fd, DMEM_MAP_READ | DMEM_MAP_WRITE, 0, SIZE));
    char *bytes = dmem_map_get(map);

    check(dmem_map_read(map, 0, SIZE));
    memcpy(bytes + 100, "hello", 6);
    check(dmem_map_sync(map, 100, 6));

    dmem_map_put(map);
    check(dmem_map_destroy(map));
}

static void use_a_cached_file(int fd)
{
    dmem_file *file;
    check(dmem_file_open(&file, fd, DMEM_MAP_READ | DMEM_MAP_WRITE));
    check(dmem_file_write(file, "world", 5, dmem_file_size(file)));

    char word[5];
    size_t done;
    check(dmem_file_read(file, word, sizeof word, 100, &done));
    check(dmem_file_close(file));

    if (done != 5 || memcmp(word, "hello", 5) != 0)
        errx(1, "the map's change is missing");
}

int main(void)
{
    FILE *temporary = tmpfile();
    int fd = temporary != NULL ? fileno(temporary) : -1;
    char word[5];

    if (fd < 0 || ftruncate(fd, SIZE) != 0)
        err(1, "cannot make a file");
    use_a_map(fd);
    use_a_cached_file(fd);
    return pread(fd, word, 5, SIZE) != 5 || memcmp(word, "world", 5) != 0;
}
