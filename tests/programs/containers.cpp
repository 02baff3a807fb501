// The C++ header: standard containers in a group survive its eviction, and the guards clean up.
#include <directmemory/directmemory.hpp>

#include <cstdio>
#include <cstdlib>
#include <map>
#include <sys/mman.h>
#include <type_traits>
#include <unistd.h>
#include <unordered_map>
#include <vector>

#define CHECK(condition) ((condition) ? (void)0 : fail(__LINE__, #condition))

static_assert(!std::is_copy_constructible_v<dmem::group> && !std::is_copy_assignable_v<dmem::hold>);
static_assert(std::is_nothrow_move_assignable_v<dmem::group>);
static_assert(!std::is_constructible_v<dmem::memory_resource, dmem::group>);

namespace
{

[[noreturn]] void fail(int line, const char *text)
{
    std::fprintf(stderr, "%s:%d: %s\n", __FILE__, line, text);
    std::_Exit(1);
}

bool is_resident(const void *address)
{
    const auto page = reinterpret_cast<uintptr_t>(address) & ~(dmem_page_size() - 1);
    unsigned char flags = 0;

    CHECK(mincore(reinterpret_cast<void *>(page), 1, &flags) == 0);
    return (flags & 1) != 0;
}

template <typename Call> dmem_result result_of(Call call)
{
    try {
        call();
    } catch (const dmem::error &error) {
        CHECK(*error.what() != '\0');
        return error.result();
    }
    return DMEM_OK;
}

bool exists(dmem_group handle)
{
    dmem_stats stats;

    return dmem_get_group_stats(handle, &stats, sizeof stats) == DMEM_OK;
}

std::string text_for(size_t number)
{
    return std::to_string(number) + std::string(40 + number % 100, 'x');
}

struct alignas(256) aligned {
    size_t number;
};

void containers_survive_eviction()
{
    constexpr size_t count = 6000;
    dmem::group group;
    dmem::memory_resource memory(group);
    std::pmr::vector<aligned> numbers(&memory);
    std::pmr::map<size_t, std::pmr::string> texts(&memory);
    std::pmr::unordered_map<std::pmr::string, size_t> index(&memory);

    for (size_t i = 0; i < count; i++) {
        numbers.push_back({i});
        texts.emplace(i, text_for(i));
        index.emplace(text_for(i), i);
        if (i % 2000 == 0)
            group.evict();
    }
    const void *parts[] = {numbers.data(), texts[7].data(), &*index.begin()};
    group.evict();
    for (const void *part : parts)
        CHECK(!is_resident(part));
    CHECK(reinterpret_cast<uintptr_t>(numbers.data()) % alignof(aligned) == 0);
    for (size_t i = 0; i < count; i++) {
        CHECK(numbers[i].number == i && std::string_view(texts.at(i)) == text_for(i));
        CHECK(index.at(texts.at(i)) == i);
    }
    group.evict();
}

void a_container_moved_to_another_group_takes_its_data_along()
{
    dmem::group first, second;
    dmem::memory_resource in_first(first), also_in_first(first.get()), in_second(second);
    std::pmr::vector<int> kept(&in_second);

    CHECK(in_first == also_in_first && in_first != in_second);
    CHECK(in_first != *std::pmr::new_delete_resource());
    kept = std::pmr::vector<int>(1000, 7, &in_first);
    first.destroy();
    second.evict();
    CHECK(!is_resident(kept.data()) && kept.size() == 1000 && kept.back() == 7);
    try {
        (void)in_first.allocate(1);
        fail(__LINE__, "a destroyed group gave memory");
    } catch (const std::bad_alloc &) {
        CHECK(*dmem_last_error() != '\0');
    }
}

void a_group_has_one_owner()
{
    dmem_group replaced, moved, released;
    {
        dmem::group first, second;
        replaced = first.get();
        moved = second.get();
        first = std::move(second);
        CHECK(!exists(replaced) && exists(moved) && first.get() == moved);
        dmem::group third(std::move(first));
        CHECK(third && exists(moved));
        released = dmem::group().release();
    }
    CHECK(!exists(moved) && exists(released));
    CHECK(result_of([] { const dmem::group refused(1U << 20); }) == DMEM_ERR_INVALID);
}

void a_group_takes_blocks_and_gives_them_back()
{
    const size_t size = 16 * dmem_page_size();
    std::vector<char> first(size, 1), second(size, 2);
    {
        dmem::group group(0, {{first.data(), size}});
        group.set_name("blocks");
        group.add(second.data(), size);
        group.evict();
        CHECK(!is_resident(&first[size / 2]) && !is_resident(&second[size / 2]));
        group.load();
        CHECK(is_resident(&first[size / 2]) && group.stats().loads == 1);
        group.remove(second.data());
        CHECK(result_of([&] { group.remove(second.data()); }) == DMEM_ERR_BAD_BLOCKS);
        CHECK(result_of([&] { group.set_idle_timeout(std::chrono::seconds(-1)); }) ==
              DMEM_ERR_INVALID);
        group.evict();
    }
    CHECK(first == std::vector<char>(size, 1) && second == std::vector<char>(size, 2));
}

void a_hold_lasts_as_long_as_its_guard()
{
    dmem::group group;
    dmem::memory_resource memory(group);
    std::pmr::string text(100, 'x', &memory);
    int ends[2];

    CHECK(pipe(ends) == 0);
    group.evict();
    {
        dmem::hold outer(nullptr, 0);
        {
            dmem::hold inner(text.data(), text.size());
            outer = std::move(inner);
        }
        CHECK(write(ends[1], text.data(), text.size()) == 100);
        CHECK(result_of([&] { group.evict(); }) == DMEM_ERR_BUSY);
    }
    group.evict();
    CHECK(!is_resident(text.data()));
}

} // namespace

int main()
try {
    containers_survive_eviction();
    a_container_moved_to_another_group_takes_its_data_along();
    a_group_has_one_owner();
    a_group_takes_blocks_and_gives_them_back();
    a_hold_lasts_as_long_as_its_guard();
    return 0;
} catch (const std::exception &error) {
    fail(__LINE__, error.what());
}
