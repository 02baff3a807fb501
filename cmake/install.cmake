# Installs the library, its headers and manual, and the files that pkg-config and CMake find it by.
include(CMakePackageConfigHelpers)

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/DirectMemory)
set(pkgconfig_dir ${CMAKE_INSTALL_LIBDIR}/pkgconfig)

install(TARGETS directmemory directmemory_static EXPORT DirectMemoryTargets
    LIBRARY COMPONENT runtime NAMELINK_COMPONENT development
    ARCHIVE COMPONENT development
    INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY include/directmemory TYPE INCLUDE COMPONENT development)

install(EXPORT DirectMemoryTargets NAMESPACE DirectMemory:: DESTINATION ${package_dir}
    COMPONENT development)
write_basic_package_version_file(DirectMemoryConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(FILES cmake/DirectMemoryConfig.cmake ${PROJECT_BINARY_DIR}/DirectMemoryConfigVersion.cmake
    DESTINATION ${package_dir} COMPONENT development)

# Every path in the file is relative to the file, so the prefix can be chosen or changed later.
file(RELATIVE_PATH pc_prefix ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_PREFIX})
file(RELATIVE_PATH pc_libdir ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_LIBDIR})
file(RELATIVE_PATH pc_includedir ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
string(REGEX REPLACE "/$" "" pc_prefix ${pc_prefix})
set(pc_uring ${URING_LDFLAGS})
foreach(dir ${CMAKE_C_IMPLICIT_LINK_DIRECTORIES})
    list(REMOVE_ITEM pc_uring -L${dir})
endforeach()
list(JOIN pc_uring " " pc_uring)
configure_file(cmake/directmemory.pc.in directmemory.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/directmemory.pc DESTINATION ${pkgconfig_dir}
    COMPONENT development)

# dmem_install_manual(COMPONENT SECTION...). A page that serves several calls has a link for each.
function(dmem_install_manual component)
    foreach(section ${ARGN})
        install(DIRECTORY docs/man/ DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section}
            COMPONENT ${component} FILES_MATCHING PATTERN *.${section})
    endforeach()
endfunction()

dmem_install_manual(development 3 7)
if(DMEM_BUILD_TOOLS)
    dmem_install_manual(tools 1 5)
endif()
