# What to build, and with which flags, when this is the top-level project.

# A part is on by default if what it needs is there. Asked for by name, it fails without.
pkg_check_modules(DMEM_TOOLS_NEEDS QUIET inih xcb)
pkg_check_modules(DMEM_TESTS_NEEDS QUIET criterion sqlite3)
option(DMEM_BUILD_TOOLS "Build dmemd and dmemctl (needs inih and XCB)" ${DMEM_TOOLS_NEEDS_FOUND})
option(BUILD_TESTING "Build the tests (needs Criterion and SQLite)" ${DMEM_TESTS_NEEDS_FOUND})
option(DMEM_BUILD_BENCH "Build the benchmarks (needs SQLite and LZ4)" OFF)
option(DMEM_BUILD_FUZZERS "Build the fuzzers (needs clang)" OFF)
option(DMEM_WERROR "Make warnings errors" OFF)
option(DMEM_COVERAGE "Count the lines of the library that the tests run (needs gcc)" OFF)
set(DMEM_SANITIZE "" CACHE STRING "Sanitizers, as for -fsanitize=")

foreach(part DMEM_BUILD_TOOLS BUILD_TESTING DMEM_BUILD_BENCH)
    get_property(help CACHE ${part} PROPERTY HELPSTRING)
    message(STATUS "${part}=${${part}}: ${help}")
endforeach()

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
    set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

add_compile_options(-Wall -Wextra -Wconversion
    "$<$<COMPILE_LANGUAGE:C>:-Wstrict-prototypes;-Wmissing-prototypes;-Wold-style-definition>")
if(DMEM_WERROR)
    add_compile_options(-Werror)
endif()
if(DMEM_SANITIZE)
    add_compile_options(-fsanitize=${DMEM_SANITIZE} -fno-sanitize-recover=all
                        -fno-omit-frame-pointer)
    add_link_options(-fsanitize=${DMEM_SANITIZE})
endif()
if(DMEM_COVERAGE)
    # Counters in the tests' own loops, or in xxHash's, would only slow them.
    add_compile_options(--coverage -fprofile-update=atomic
                        "-fprofile-filter-files=/lib/[a-z]+/[a-z0-9_]+[.][ch]")
    add_link_options(--coverage LINKER:--undefined=__gcov_dump)
endif()

# bin/ and lib/ work wherever they are copied together: to another user, or into a guest.
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)
set(CMAKE_BUILD_RPATH_USE_ORIGIN ON)

# The installed commands find the library under any prefix.
if(NOT DEFINED CMAKE_INSTALL_RPATH AND NOT CMAKE_INSTALL_PREFIX STREQUAL "/usr")
    file(RELATIVE_PATH bin_to_lib ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_LIBDIR})
    set(CMAKE_INSTALL_RPATH $ORIGIN/${bin_to_lib})
endif()
