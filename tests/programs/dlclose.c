/* Evicts memory through the shared library, closes that, and then reads the memory and forks. */
#include "support/support.h"

#include <directmemory/directmemory.h>

#include <dlfcn.h>

#define SIZE (256 * KIB)
#define FIND(library, name) ((__typeof__(name) *)(uintptr_t)dlsym(library, #name))

static void check_memory(void *memory)
{
    CHECK_BYTES(memory, SIZE, 1);
}

int main(int argc, char **argv)
{
    dmem_block block = {map_filled(SIZE, 1), SIZE};
    dmem_group group;

    CHECK(argc == 2);
    set_time_out(20);
    for (int round = 0; round < 2; round++) {
        void *library = dlopen(argv[1], RTLD_NOW);
        if (library == NULL)
            FAIL("%s", dlerror());
        CHECK(FIND(library, dmem_create_group)(0, &group, 1, &block) == DMEM_OK);
        CHECK(FIND(library, dmem_evict_group)(group) == DMEM_OK);
        CHECK(is_absent(block.addr, SIZE));
        CHECK(dlclose(library) == 0);
        CHECK_CHILD(start_child(check_memory, block.addr));
        check_memory(block.addr);
        CHECK(madvise(block.addr, SIZE, MADV_DONTNEED) == 0);
        CHECK(munmap(block.addr, SIZE) == 0);
        block.addr = map_filled(SIZE, 1);
    }
    return 0;
}
