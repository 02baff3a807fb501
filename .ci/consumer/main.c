/* Evicts a group and touches it. The kernel, not the library, says what is resident. */
#include <directmemory/directmemory.h>

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

enum { SIZE = 8 << 20, SMALLEST_PAGE = 4096 };

static void require(bool condition, const char *what)
{
    if (condition)
        return;
    fprintf(stderr, "failed: %s. %s\n", what, dmem_last_error());
    exit(1);
}

static size_t resident_bytes(void *memory)
{
    unsigned char resident[SIZE / SMALLEST_PAGE];
    size_t bytes = 0;

    require(mincore(memory, SIZE, resident) == 0, "mincore");
    for (size_t page = 0; page < SIZE / dmem_page_size(); page++)
        bytes += (resident[page] & 1) != 0 ? dmem_page_size() : 0;
    return bytes;
}

int main(void)
{
    void *memory = mmap(NULL, SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    volatile size_t *words = memory;
    dmem_block block = {memory, SIZE};
    dmem_group group;

    require(memory != MAP_FAILED, "mmap");
    for (size_t i = 0; i < SIZE / sizeof *words; i++)
        words[i] = ~i;
    require(dmem_create_group(0, &group, 1, &block) == DMEM_OK, "create");
    require(dmem_evict_group(group) == DMEM_OK, "evict");
    require(resident_bytes(memory) == 0, "the group has left RAM");
    require(words[1] == ~(size_t)1, "the word touched is right");
    require(resident_bytes(memory) == SIZE, "one touch loads the whole group");
    for (size_t i = 0; i < SIZE / sizeof *words; i++)
        require(words[i] == ~i, "every word is right");
    require(dmem_destroy_group(group) == DMEM_OK, "destroy");
    printf("DirectMemory %s evicted and reloaded a group.\n", dmem_version());
    return 0;
}
