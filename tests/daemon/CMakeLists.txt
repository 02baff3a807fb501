pkg_check_modules(TEST_XCB REQUIRED IMPORTED_TARGET xcb)

# These run real processes against a real dmemd, and do not depend on the pager's fallbacks.
file(GLOB sources CONFIGURE_DEPENDS *.c)
add_executable(dmem_daemon_tests ../main.c ../sanitizers.c ${sources}
    ../../daemon/dmemctl/report_model.c)
target_link_libraries(dmem_daemon_tests
    PRIVATE dmem_test_support directmemory dmemd_core PkgConfig::CRITERION PkgConfig::TEST_XCB)
add_dependencies(dmem_daemon_tests dmemd dmemctl)
add_test(NAME dmem_daemon_tests COMMAND dmem_daemon_tests)

# For dmemctl run: one program, as it is, with a malloc of its own, and linked with the library.
target_sources(dmem_daemon_tests PRIVATE ../../daemon/dmemctl/run_time.c
    ../../lib/preload/exclusions.c)
foreach(name test_unmodified test_unmodified_malloc test_unmodified_linked)
    add_executable(${name} ../programs/unmodified.c)
    target_link_libraries(${name} PRIVATE dmem_test_support PkgConfig::URING)
    add_dependencies(dmem_daemon_tests ${name})
endforeach()
target_compile_definitions(test_unmodified_malloc PRIVATE OWN_MALLOC)
target_compile_definitions(test_unmodified_linked PRIVATE LINKED)
target_link_libraries(test_unmodified_linked PRIVATE directmemory)
