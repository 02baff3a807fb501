/* A plugin that has the static library in it. */
#include <directmemory/directmemory.h>

/* The reference makes the linker take the library in, and its functions are then exported. */
__attribute__((used)) static dmem_result (*const wanted)(void) = dmem_shutdown;
