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
