pkg_check_modules(URING REQUIRED IMPORTED_TARGET liburing)
find_path(XXHASH_INCLUDE_DIR xxhash.h REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS */*.c)

# Compiles the library and joins it into one object, ${name}.o. That gives its code and data known
# bounds, so that they are never grouped, even when it is linked statically.
function(dmem_joined_object name)
    add_library(${name}_parts OBJECT ${sources})
    target_include_directories(${name}_parts PRIVATE . ../include ${XXHASH_INCLUDE_DIR})
    target_link_libraries(${name}_parts PRIVATE PkgConfig::URING)
    # Without a PLT, the fault thread never enters the dynamic linker.
    target_compile_options(${name}_parts PRIVATE -fno-plt -fno-lto)
    set_target_properties(${name}_parts PROPERTIES
        POSITION_INDEPENDENT_CODE ON C_VISIBILITY_PRESET hidden)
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
    add_dependencies(${name} ${object}_joined)
    set_target_properties(${name} PROPERTIES LINKER_LANGUAGE C)
    target_include_directories(${name} PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
    target_link_libraries(${name} PRIVATE PkgConfig::URING Threads::Threads)
endfunction()

dmem_joined_object(release --wildcard --keep-global-symbol=dmem_*)
dmem_library(directmemory SHARED release)
dmem_library(directmemory_static STATIC release)
set_target_properties(directmemory PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 0)
set_target_properties(directmemory_static PROPERTIES OUTPUT_NAME directmemory)
# Its threads and fork handlers outlive dlclose.
target_link_options(directmemory PRIVATE LINKER:-z,nodelete LINKER:-z,now)
add_library(DirectMemory::directmemory ALIAS directmemory)

# For tests: assertions, the invariant checker, the system-call hook and the internal symbols.
dmem_joined_object(checked)
set_target_properties(checked_parts PROPERTIES EXCLUDE_FROM_ALL ON)
target_compile_definitions(checked_parts PRIVATE DM_CHECKED=1)
dmem_library(directmemory_checked STATIC checked EXCLUDE_FROM_ALL)
target_include_directories(directmemory_checked INTERFACE .)
target_compile_definitions(directmemory_checked INTERFACE DM_CHECKED=1)
