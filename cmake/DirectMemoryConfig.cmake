# find_package(DirectMemory) gives DirectMemory::directmemory and DirectMemory::directmemory_static.
if(TARGET DirectMemory::directmemory)
    return()
endif()

include(CMakeFindDependencyMacro)
find_dependency(Threads)
include(${CMAKE_CURRENT_LIST_DIR}/DirectMemoryTargets.cmake)

# Only the static library needs liburing's development files, so their absence is for the linker to
# report.
find_library(DirectMemory_URING_LIBRARY uring)
mark_as_advanced(DirectMemory_URING_LIBRARY)
set_property(TARGET DirectMemory::directmemory_static APPEND PROPERTY INTERFACE_LINK_LIBRARIES
    $<IF:$<BOOL:${DirectMemory_URING_LIBRARY}>,${DirectMemory_URING_LIBRARY},uring>)
