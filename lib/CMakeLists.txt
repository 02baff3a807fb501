find_path(XXHASH_INCLUDE_DIR xxhash.h REQUIRED)

# Only their headers are needed: each is loaded when its setting is on. Without, that is refused.
pkg_check_modules(DMEM_LZ4 liblz4>=1.8)
pkg_check_modules(DMEM_ZSTD libzstd>=1.4.5)
pkg_check_modules(DMEM_NETTLE nettle>=3.6 nettle<4)

function(dmem_use_headers target)
    target_include_directories(${target} SYSTEM PRIVATE ${XXHASH_INCLUDE_DIR})
    foreach(optional LZ4 ZSTD NETTLE)
        target_compile_definitions(${target} PRIVATE
            DM_HAVE_${optional}=$<BOOL:${DMEM_${optional}_FOUND}>)
        target_include_directories(${target} SYSTEM PRIVATE ${DMEM_${optional}_INCLUDE_DIRS})
    endforeach()
endfunction()

file(GLOB sources CONFIGURE_DEPENDS */*.c pager/*/*.c)
list(FILTER sources EXCLUDE REGEX "/preload/[^/]*$")

# Compiles the library and joins it into one object, ${name}.o. That gives its code and data known
# bounds, so that they are never grouped, even when it is linked statically. Further arguments go
# to objcopy.
function(dmem_joined_object name)
    add_library(${name}_parts OBJECT EXCLUDE_FROM_ALL ${sources})
    target_include_directories(${name}_parts PRIVATE . ../include)
    dmem_use_headers(${name}_parts)
    target_link_libraries(${name}_parts PRIVATE PkgConfig::URING)
    # Without a PLT, the fault thread never enters the dynamic linker. The rest undoes any flags of
    # the user's that would put code or data where join.ld does not look.
    target_compile_options(${name}_parts PRIVATE
        -fno-plt -fno-lto -fno-function-sections -fno-data-sections -fno-common)
    # A parent project that names no build type has not asked for slow checksums.
    target_compile_options(${name}_parts PRIVATE $<$<CONFIG:>:-O2>)
    set_target_properties(${name}_parts PROPERTIES
        POSITION_INDEPENDENT_CODE ON C_VISIBILITY_PRESET hidden
        INTERPROCEDURAL_OPTIMIZATION OFF UNITY_BUILD OFF)
    add_custom_command(OUTPUT ${name}.o
        COMMAND ${CMAKE_LINKER} -r -T ${CMAKE_CURRENT_SOURCE_DIR}/join.ld -o ${name}.o
                $<TARGET_OBJECTS:${name}_parts>
        COMMAND ${CMAKE_OBJCOPY} ${ARGN} ${name}.o
        DEPENDS ${name}_parts $<TARGET_OBJECTS:${name}_parts> join.ld
        COMMAND_EXPAND_LISTS VERBATIM)
    add_custom_target(${name}_joined DEPENDS ${name}.o)
endfunction()

function(dmem_library name kind object)
    add_library(${name} ${kind} ${ARGN} ${CMAKE_CURRENT_BINARY_DIR}/${object}.o)
    add_library(DirectMemory::${name} ALIAS ${name})
    add_dependencies(${name} ${object}_joined)
    set_target_properties(${name} PROPERTIES LINKER_LANGUAGE C)
    target_include_directories(${name} PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
    target_link_libraries(${name} PRIVATE $<BUILD_INTERFACE:PkgConfig::URING> Threads::Threads
        ${CMAKE_DL_LIBS})
endfunction()

dmem_joined_object(dmem_release --wildcard --keep-global-symbol=dmem_*)

dmem_library(directmemory SHARED dmem_release compat.c)
set_source_files_properties(compat.c PROPERTIES COMPILE_OPTIONS -fno-lto)
set_target_properties(directmemory PROPERTIES
    VERSION ${PROJECT_VERSION} SOVERSION 0 INSTALL_RPATH ""
    LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
# Its threads and fork handlers outlive dlclose, hence nodelete.
target_link_options(directmemory PRIVATE LINKER:-z,nodelete LINKER:-z,now
    LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)

dmem_library(directmemory_static STATIC dmem_release)
set_target_properties(directmemory_static PROPERTIES OUTPUT_NAME directmemory)

if(NOT CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
    return()
endif()

# For tests: assertions, the invariant checker, the system-call hook and the internal symbols.
dmem_joined_object(dmem_checked)
target_compile_definitions(dmem_checked_parts PRIVATE DM_CHECKED=1)
dmem_library(directmemory_checked STATIC dmem_checked EXCLUDE_FROM_ALL)
target_include_directories(directmemory_checked INTERFACE .)
target_compile_definitions(directmemory_checked INTERFACE DM_CHECKED=1)
