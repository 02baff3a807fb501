// Standard containers in a group.
#include <directmemory/directmemory.hpp>

#include <cstdio>
#include <vector>

static bool names_survive()
{
    dmem::group level;
    dmem::memory_resource memory(level);
    std::pmr::vector<std::pmr::string> names(&memory);

    names.assign(10000, "a name that is too long to lie inside its string");
    level.evict();
    std::puts(names.back().c_str()); // loads the vector and all its strings

    return level.stats().loads == 1 && names.front() == names.back();
}

int main()
{
    try {
        return names_survive() ? 0 : 1;
    } catch (const std::exception &failure) {
        std::fprintf(stderr, "%s\n", failure.what());
        return 1;
    }
}
