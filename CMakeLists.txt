cmake_minimum_required(VERSION 3.18)

file(STRINGS include/directmemory/runtime.h version REGEX "define DMEM_VERSION_")
string(REGEX MATCHALL "[0-9]+" version "${version}")
list(JOIN version . version)
project(DirectMemory VERSION ${version} LANGUAGES C
        DESCRIPTION "Groups of memory that leave RAM whole and come back whole")

if(NOT CMAKE_BUILD_TYPE AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
    set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_EXTENSIONS ON)
add_compile_definitions(_GNU_SOURCE)

find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)

add_subdirectory(lib)
