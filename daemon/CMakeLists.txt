pkg_check_modules(INIH REQUIRED IMPORTED_TARGET inih)
pkg_check_modules(XCB REQUIRED IMPORTED_TARGET xcb)

# The library exports none of its internals, so the commands compile the few that they share.
set(borrowed base/error.c base/features.c base/size.c base/tree.c client/protocol.c client/socket.c
    os/anchors.c os/descriptors.c os/machine.c os/sys.c policy/budget.c policy/order.c)
list(TRANSFORM borrowed PREPEND ${PROJECT_SOURCE_DIR}/lib/)
add_library(dmem_tools_common STATIC common/text.c ${borrowed})
target_include_directories(dmem_tools_common PUBLIC . ../lib ../include)
target_link_libraries(dmem_tools_common PUBLIC Threads::Threads)

# All of the daemon but main, for the tests and the fuzzers too.
file(GLOB daemon_sources CONFIGURE_DEPENDS dmemd/*.c)
list(FILTER daemon_sources EXCLUDE REGEX "/main\\.c$")
add_library(dmemd_core STATIC ${daemon_sources})
target_link_libraries(dmemd_core PUBLIC dmem_tools_common PRIVATE PkgConfig::INIH PkgConfig::XCB)

add_executable(dmemd dmemd/main.c)
target_link_libraries(dmemd PRIVATE dmemd_core)

file(GLOB dmemctl_sources CONFIGURE_DEPENDS dmemctl/*.c)
add_executable(dmemctl ${dmemctl_sources})
target_link_libraries(dmemctl PRIVATE dmem_tools_common directmemory ${CMAKE_DL_LIBS})
add_dependencies(dmemctl directmemory_run)

install(TARGETS dmemd dmemctl COMPONENT tools)
install(FILES data/dmemctl.bash RENAME dmemctl
    DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions COMPONENT tools)
install(FILES data/dmemd.bash RENAME dmemd
    DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions COMPONENT tools)

# The udev rule grants a privilege, so it lies among the examples until an administrator wants it.
install(FILES data/dmemd.conf data/60-directmemory-userfaultfd.rules
    data/dmemctl-run-example.service
    DESTINATION ${CMAKE_INSTALL_DATADIR}/directmemory COMPONENT tools)

# The unit names the daemon's full path, and the prefix is not final until the time of installing.
install(CODE "
    set(bindir \"${CMAKE_INSTALL_BINDIR}\")
    get_filename_component(prefix \"\${CMAKE_INSTALL_PREFIX}\" ABSOLUTE)
    get_filename_component(bindir \"\${bindir}\" ABSOLUTE BASE_DIR \"\${prefix}\")
    configure_file(\"${CMAKE_CURRENT_SOURCE_DIR}/data/dmemd.service.in\"
                   \"${CMAKE_CURRENT_BINARY_DIR}/dmemd.service\" @ONLY)" COMPONENT tools)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/dmemd.service DESTINATION lib/systemd/user COMPONENT tools)
