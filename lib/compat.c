/* Older versions of calls, for programs that were linked with an older shared library. */
#include <directmemory/runtime.h>

dmem_result dm_init_0_1(const dmem_options *options, size_t size);
__asm__(".symver dm_init_0_1, dmem_init@DIRECTMEMORY_0.1");

/* That release ignored whatever followed the options that it had. */
dmem_result dm_init_0_1(const dmem_options *options, size_t size)
{
    size_t known = offsetof(dmem_options, loading);

    return dmem_init(options, size < known ? size : known);
}
