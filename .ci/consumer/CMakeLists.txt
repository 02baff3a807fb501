# A user's project. With REPOSITORY and TAG it fetches the library, and otherwise it finds it.
cmake_minimum_required(VERSION 3.20)
project(Consumer C)
include(CTest)

if(REPOSITORY)
    include(FetchContent)
    FetchContent_Declare(DirectMemory GIT_REPOSITORY ${REPOSITORY} GIT_TAG ${TAG})
    FetchContent_MakeAvailable(DirectMemory)
else()
    find_package(DirectMemory 0.1 REQUIRED)
endif()

add_executable(shared main.c)
target_link_libraries(shared PRIVATE DirectMemory::directmemory)
add_executable(static main.c)
target_link_libraries(static PRIVATE DirectMemory::directmemory_static)
