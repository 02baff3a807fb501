/* Compressing single pages. But for opening, these run on any thread, with no lock and no malloc.
 */
#ifndef DM_STORE_CODEC_H
#define DM_STORE_CODEC_H

#include "base/error.h"
#include "store/settings.h"

/* Loads the codec's library, on the thread that starts the runtime. */
dmem_result dm_codec_open(enum dm_compression compression, struct dm_error *error);
void dm_codec_close(void);
void dm_codec_after_fork(void);

/* Returns the packed size, or 0 if that would be more than `room`. */
size_t dm_codec_pack(void *to, size_t room, const void *page);
/* Returns false unless the `size` bytes, which may be anything, unpack to exactly one page. */
bool dm_codec_unpack(void *page, const void *from, size_t size);

#endif
