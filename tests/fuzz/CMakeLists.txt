# Without this, libFuzzer would not see which paths an input takes.
target_compile_options(dmem_tools_common PRIVATE -fsanitize=fuzzer-no-link)
target_compile_options(dmemd_core PRIVATE -fsanitize=fuzzer-no-link)

foreach(name config message size)
    add_executable(fuzz_${name} ${name}.c)
    target_compile_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
    target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
    target_link_libraries(fuzz_${name} PRIVATE dmemd_core)
endforeach()
