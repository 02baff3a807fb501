# Debian packages. Configure with -DCMAKE_INSTALL_PREFIX=/usr, and build the target "package".
set(CPACK_GENERATOR DEB)
set(CPACK_VERBATIM_VARIABLES ON)
set(CPACK_PACKAGE_CONTACT "DirectMemory maintainers")
set(CPACK_STRIP_FILES ON)
set(CPACK_PRE_BUILD_SCRIPTS ${CMAKE_CURRENT_LIST_DIR}/compress-manual.cmake)

set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_COMPRESSION_TYPE xz)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS_PRIVATE_DIRS ${CMAKE_LIBRARY_OUTPUT_DIRECTORY})

get_target_property(soversion directmemory SOVERSION)
set(same_runtime "libdirectmemory${soversion} (= ${PROJECT_VERSION})")

set(CPACK_DEBIAN_RUNTIME_PACKAGE_NAME libdirectmemory${soversion})
set(CPACK_DEBIAN_RUNTIME_PACKAGE_SECTION libs)
# Loaded only for the settings that need them.
set(CPACK_DEBIAN_RUNTIME_PACKAGE_RECOMMENDS "liblz4-1, libzstd1, libnettle8")
set(CPACK_DEBIAN_RUNTIME_PACKAGE_SUGGESTS directmemory-tools)
set(CPACK_DEBIAN_RUNTIME_DESCRIPTION "The shared library.")
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS_POLICY ">=")

set(CPACK_DEBIAN_DEVELOPMENT_PACKAGE_NAME libdirectmemory-dev)
set(CPACK_DEBIAN_DEVELOPMENT_PACKAGE_SECTION libdevel)
set(CPACK_DEBIAN_DEVELOPMENT_PACKAGE_DEPENDS "${same_runtime}, liburing-dev")
set(CPACK_DEBIAN_DEVELOPMENT_DESCRIPTION "The headers, the static library and the manual.")

set(CPACK_DEBIAN_TOOLS_PACKAGE_NAME directmemory-tools)
set(CPACK_DEBIAN_TOOLS_PACKAGE_SECTION utils)
set(CPACK_DEBIAN_TOOLS_PACKAGE_DEPENDS "${same_runtime}, libnettle8") # dmemctl run encrypts
set(CPACK_DEBIAN_TOOLS_DESCRIPTION "dmemd, which shares memory between programs, and dmemctl.")

include(CPack)
