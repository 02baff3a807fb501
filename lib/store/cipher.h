/* Authenticated encryption of what the store keeps. */
#ifndef DM_STORE_CIPHER_H
#define DM_STORE_CIPHER_H

#include "base/error.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define DM_TAG_SIZE 16

struct dm_key;

/* Loads the cipher's library, on the thread that starts the runtime. */
dmem_result dm_cipher_open(struct dm_error *error);
/* Wipes all keys. */
void dm_cipher_close(void);

/* ---- Under the pager's lock ---- */

/* The key that this process writes with, made at first use. Returns a negative errno without. */
long dm_cipher_key(const struct dm_key **key);
/* In a forked child: locks its ancestors' keys again, and has the next key made anew. */
void dm_cipher_after_fork(void);
/* For tests: has the next key made anew, as on a processor without AES instructions. */
void dm_cipher_avoid_aes(void);

/* ---- On any thread, with no lock and no malloc. `to` may be `from`. ---- */

/* No nonce may be used twice with one key, and UINT64_MAX is taken. */
void dm_cipher_seal(const struct dm_key *key, uint64_t nonce, void *to, const void *from,
                    size_t size, uint8_t tag[DM_TAG_SIZE]);
/* Returns false, and `to` holds garbage, unless these are the bytes that were sealed so. */
bool dm_cipher_unseal(const struct dm_key *key, uint64_t nonce, void *to, const void *from,
                      size_t size, const uint8_t tag[DM_TAG_SIZE]);

#endif
