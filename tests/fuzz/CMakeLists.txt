# Without this, libFuzzer would not see which paths an input takes.
target_compile_options(dmem_tools_common PRIVATE -fsanitize=fuzzer-no-link)
target_compile_options(dmemd_core PRIVATE -fsanitize=fuzzer-no-link)

foreach(name config message piece size)
    add_executable(fuzz_${name} ${name}.c)
    target_compile_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
    target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
    target_link_libraries(fuzz_${name} PRIVATE dmemd_core)
endforeach()

# The few files that stand between a piece and its page. All of the library would take long to build.
set(reader os/library.c os/memory.c store/checksum.c store/cipher.c store/codec.c store/piece.c
    store/xxh3_avx2.c)
list(TRANSFORM reader PREPEND ${PROJECT_SOURCE_DIR}/lib/)
target_sources(fuzz_piece PRIVATE ${reader})
dmem_use_headers(fuzz_piece)
