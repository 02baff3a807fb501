// DirectMemory for C++17: groups and holds that clean up, and standard containers in a group.
//
//     dmem::group level;
//     dmem::memory_resource memory(level);
//     std::pmr::vector<std::pmr::string> names(&memory);
//     level.evict();
//
// Declare them in that order, so that each outlives what uses it. Failures throw.
#ifndef DIRECTMEMORY_DIRECTMEMORY_HPP
#define DIRECTMEMORY_DIRECTMEMORY_HPP

#include <directmemory/directmemory.h>

#include <chrono>
#include <cstddef>
#include <initializer_list>
#include <memory_resource>
#include <new>
#include <stdexcept>
#include <string>
#include <utility>

namespace dmem
{

// what() is the cause, as dmem_last_error gave it.
class error : public std::runtime_error
{
  public:
    error(dmem_result result, const char *cause) : std::runtime_error(cause), result_(result)
    {
    }

    dmem_result result() const noexcept
    {
        return result_;
    }

  private:
    dmem_result result_;
};

// Throws unless a call of the C interface has succeeded.
inline void check(dmem_result result)
{
    if (result != DMEM_OK)
        throw error(result, dmem_last_error());
}

// Owns a group. The members do what the C calls of like name do.
class group
{
  public:
    group() : group(0U)
    {
    }

    explicit group(unsigned flags, std::initializer_list<dmem_block> blocks = {})
    {
        check(dmem_create_group(flags, &handle_, blocks.size(), blocks.begin()));
    }

    group(group &&other) noexcept : handle_(other.release())
    {
    }

    group &operator=(group &&other) noexcept
    {
        group taken(std::move(other));
        std::swap(handle_, taken.handle_);
        return *this;
    }

    // If a block cannot be read back, the group is left to the runtime. Call destroy to be told.
    ~group()
    {
        if (handle_ != 0)
            (void)dmem_destroy_group(handle_);
    }

    // The handle, for the C interface. It is 0 after a move, release or destroy.
    dmem_group get() const noexcept
    {
        return handle_;
    }
    explicit operator bool() const noexcept
    {
        return handle_ != 0;
    }

    // Leaves the group to the caller.
    [[nodiscard]] dmem_group release() noexcept
    {
        return std::exchange(handle_, 0);
    }

    void destroy()
    {
        check(dmem_destroy_group(handle_));
        handle_ = 0;
    }

    void add(void *address, std::size_t size)
    {
        const dmem_block block = {address, size};
        check(dmem_add_memory_to_group(handle_, 1, &block));
    }

    void remove(void *address)
    {
        check(dmem_delete_memory_from_group(handle_, 1, &address));
    }
    void set_name(const std::string &name)
    {
        check(dmem_name_group(handle_, name.c_str()));
    }
    void evict()
    {
        check(dmem_evict_group(handle_));
    }
    void load()
    {
        check(dmem_load_group(handle_));
    }
    void prefetch()
    {
        check(dmem_prefetch_group(handle_));
    }

    // This frees the memory of containers in the group: neither use nor destroy them afterwards.
    void discard()
    {
        check(dmem_discard_group(handle_));
    }

    // Zero means never.
    void set_idle_timeout(std::chrono::milliseconds timeout)
    {
        if (timeout.count() < 0)
            throw error(DMEM_ERR_INVALID, "the idle time-out is negative");
        check(dmem_set_idle_timeout(handle_, static_cast<uint64_t>(timeout.count())));
    }

    dmem_stats stats() const
    {
        dmem_stats stats;
        check(dmem_get_group_stats(handle_, &stats, sizeof stats));
        return stats;
    }

  private:
    dmem_group handle_ = 0;
};

// Keeps a range resident, and so safe for system calls, for as long as it lives.
class hold
{
  public:
    // An empty range, such as an empty container's, holds nothing.
    hold(const void *address, std::size_t size) : address_(const_cast<void *>(address)), size_(size)
    {
        if (size_ != 0)
            check(dmem_hold(address_, size_));
    }

    hold(hold &&other) noexcept : address_(other.address_), size_(std::exchange(other.size_, 0))
    {
    }

    hold &operator=(hold &&other) noexcept
    {
        hold taken(std::move(other));
        std::swap(address_, taken.address_);
        std::swap(size_, taken.size_);
        return *this;
    }

    ~hold()
    {
        if (size_ != 0)
            (void)dmem_unhold(address_, size_);
    }

  private:
    void *address_;
    std::size_t size_;
};

// Allocates in a group that it does not own. It is thread-safe, and stays valid if the group object
// is moved. It throws std::bad_alloc, and dmem_last_error gives the cause.
class memory_resource final : public std::pmr::memory_resource
{
  public:
    explicit memory_resource(dmem_group handle) noexcept : handle_(handle)
    {
    }
    explicit memory_resource(const group &owner) noexcept : handle_(owner.get())
    {
    }
    explicit memory_resource(const group &&) = delete;

    dmem_group get_group() const noexcept
    {
        return handle_;
    }

  private:
    void *do_allocate(std::size_t size, std::size_t alignment) override
    {
        void *object = alignment <= 16 ? dmem_group_alloc(handle_, size)
                                       : dmem_group_aligned_alloc(handle_, alignment, size);
        if (object == nullptr)
            throw std::bad_alloc();
        return object;
    }

    void do_deallocate(void *object, std::size_t, std::size_t) override
    {
        dmem_group_free(object);
    }

    // Equal only within a group, so that a container moved to another group takes its data along.
    bool do_is_equal(const std::pmr::memory_resource &other) const noexcept override
    {
#ifdef __cpp_rtti
        const auto *ours = dynamic_cast<const memory_resource *>(&other);
        return ours != nullptr && ours->handle_ == handle_;
#else
        return this == &other;
#endif
    }

    dmem_group handle_;
};

} // namespace dmem

#endif
