# tests/suites/examples.c runs every bin/example_*. Each checks its own results.
# They must compile as the tutorial compiles them, with no macro from the command line.
set_directory_properties(PROPERTIES COMPILE_DEFINITIONS "")
foreach(source classic.c code.c containers.cpp files.c first.c focus.c hold.c packed.c
        working_set.c)
    get_filename_component(name ${source} NAME_WE)
    add_executable(example_${name} ${source})
    target_link_libraries(example_${name} PRIVATE DirectMemory::directmemory)
    add_dependencies(dmem_tests example_${name})
endforeach()
set_target_properties(example_containers PROPERTIES CXX_STANDARD 17)
