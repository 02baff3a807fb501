pkg_check_modules(TEST_XCB REQUIRED IMPORTED_TARGET xcb)

# These run real processes against a real dmemd, and do not depend on the pager's fallbacks.
file(GLOB sources CONFIGURE_DEPENDS *.c)
add_executable(dmem_daemon_tests ../main.c ../sanitizers.c ${sources}
    ../../daemon/dmemctl/report_model.c)
target_link_libraries(dmem_daemon_tests
    PRIVATE dmem_test_support directmemory dmemd_core PkgConfig::CRITERION PkgConfig::TEST_XCB)
add_dependencies(dmem_daemon_tests dmemd dmemctl)
add_test(NAME dmem_daemon_tests COMMAND dmem_daemon_tests)
