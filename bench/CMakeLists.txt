pkg_check_modules(SQLITE REQUIRED IMPORTED_TARGET sqlite3)
pkg_check_modules(BENCH_LZ4 REQUIRED IMPORTED_TARGET liblz4)

set(examples ${PROJECT_SOURCE_DIR}/docs/examples)
file(GLOB sources CONFIGURE_DEPENDS worker/*.c)

add_executable(dmem-bench ${sources} ${examples}/sqlite_tenants.c)
target_include_directories(dmem-bench PRIVATE ${examples})
target_link_libraries(dmem-bench PRIVATE
    directmemory PkgConfig::SQLITE PkgConfig::BENCH_LZ4 PkgConfig::URING Threads::Threads m)
