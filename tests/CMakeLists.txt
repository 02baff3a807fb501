pkg_check_modules(CRITERION REQUIRED IMPORTED_TARGET criterion)

# The harness needs no Criterion, so that the small programs can use it too.
file(GLOB support CONFIGURE_DEPENDS support/*.c)
add_library(dmem_test_support STATIC ${support})
target_include_directories(dmem_test_support PUBLIC . ../include ../lib)
target_link_libraries(dmem_test_support PUBLIC Threads::Threads)

file(GLOB suites CONFIGURE_DEPENDS suites/*.c)
add_executable(dmem_tests main.c sanitizers.c ${suites})
target_link_libraries(dmem_tests PRIVATE dmem_test_support directmemory_checked PkgConfig::CRITERION)
add_test(NAME dmem_tests COMMAND dmem_tests)

# What needs a process of its own from the start. The arguments after `name` are its libraries.
function(dmem_test_program name)
    add_executable(test_${name} programs/${name}.c)
    target_link_libraries(test_${name} PRIVATE dmem_test_support ${ARGN} ${CMAKE_DL_LIBS})
    add_dependencies(dmem_tests test_${name} directmemory)
endfunction()

dmem_test_program(dlclose)
dmem_test_program(exit directmemory)
dmem_test_program(malloc directmemory_checked)
dmem_test_program(routed directmemory)
dmem_test_program(map_exit directmemory)
dmem_test_program(last_thread directmemory)

add_library(test_plugin MODULE programs/plugin.c)
target_link_libraries(test_plugin PRIVATE directmemory_static)
set_target_properties(test_plugin PROPERTIES
    PREFIX "" LIBRARY_OUTPUT_DIRECTORY $<TARGET_FILE_DIR:dmem_tests>)
add_dependencies(dmem_tests test_plugin)

if(DMEM_BUILD_TOOLS)
    add_subdirectory(daemon)
endif()

enable_language(CXX)
add_executable(test_containers programs/containers.cpp)
set_target_properties(test_containers PROPERTIES CXX_STANDARD 17 CXX_EXTENSIONS OFF)
target_link_libraries(test_containers PRIVATE directmemory)
add_dependencies(dmem_tests test_containers)

pkg_check_modules(SQLITE REQUIRED IMPORTED_TARGET sqlite3)
target_sources(dmem_tests PRIVATE ../docs/examples/sqlite_pcache.c)
target_link_libraries(dmem_tests PRIVATE PkgConfig::SQLITE)
