cmake_minimum_required(VERSION 3.20)

file(STRINGS include/directmemory/runtime.h version REGEX "define DMEM_VERSION_")
string(REGEX MATCHALL "[0-9]+" version "${version}")
list(JOIN version . version)
project(DirectMemory VERSION ${version} LANGUAGES C
        DESCRIPTION "Groups of memory that leave RAM whole and come back whole")

include(GNUInstallDirs)
find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(URING REQUIRED IMPORTED_TARGET liburing)

set(CMAKE_C_STANDARD 11)
set(CMAKE_C_EXTENSIONS ON)
add_compile_definitions(_GNU_SOURCE)

# Another project that includes this one gets the library alone, and keeps its own flags.
if(NOT CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
    option(DMEM_INSTALL "Install DirectMemory with this project" OFF)
    add_subdirectory(lib)
    if(DMEM_INSTALL)
        include(cmake/install.cmake)
    endif()
    return()
endif()

include(cmake/options.cmake)
add_subdirectory(lib)
include(cmake/install.cmake)

if(DMEM_BUILD_TOOLS)
    add_subdirectory(lib/preload)
    add_subdirectory(daemon)
endif()
if(DMEM_BUILD_BENCH)
    add_subdirectory(bench)
endif()
if(BUILD_TESTING)
    enable_language(CXX)
    enable_testing()
    add_subdirectory(tests)
    add_subdirectory(docs/examples)
endif()
if(DMEM_BUILD_FUZZERS)
    add_subdirectory(tests/fuzz)
endif()

include(cmake/package.cmake)
