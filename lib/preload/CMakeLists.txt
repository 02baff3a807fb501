# The library that `dmemctl run` preloads. It has a hidden copy of the pager, so that a program
# which links libdirectmemory keeps a runtime of its own.
set(parts $<TARGET_OBJECTS:dmem_release_parts>)
add_custom_command(OUTPUT pager.o
    COMMAND ${CMAKE_LINKER} -r -T ${PROJECT_SOURCE_DIR}/lib/join.ld -o pager.o
            "$<FILTER:${parts},EXCLUDE,/(api|cache|heap|map)/[^/]*$>"
            "$<FILTER:${parts},INCLUDE,/api/settings[^/]*$>"
    COMMAND ${CMAKE_OBJCOPY} --redefine-sym getenv=dm_saved_getenv pager.o
    COMMAND ${CMAKE_OBJCOPY} --redefine-sym secure_getenv=dm_saved_secure_getenv pager.o
    DEPENDS dmem_release_parts ${parts} ../join.ld
    COMMAND_EXPAND_LISTS VERBATIM)

file(GLOB preload_sources CONFIGURE_DEPENDS *.c)
add_library(directmemory_run MODULE ${preload_sources} ${CMAKE_CURRENT_BINARY_DIR}/pager.o)
target_include_directories(directmemory_run PRIVATE .. ../../include)
target_link_libraries(directmemory_run PRIVATE PkgConfig::URING Threads::Threads ${CMAKE_DL_LIBS})
# The compiler must not turn the wrappers of the malloc family into calls of each other.
target_compile_options(directmemory_run PRIVATE -fno-plt -fno-lto -fno-builtin-malloc
    -fno-delete-null-pointer-checks)
target_link_options(directmemory_run PRIVATE LINKER:-z,nodelete LINKER:-z,now)
set_target_properties(directmemory_run PROPERTIES
    OUTPUT_NAME directmemory-run C_VISIBILITY_PRESET hidden INSTALL_RPATH "")

install(TARGETS directmemory_run
    LIBRARY DESTINATION ${CMAKE_INSTALL_LIBDIR}/directmemory COMPONENT tools)
