/*
 * tests/run --all-on and --no-disk change the settings of every test. One that is about a setting
 * pins it, before the runtime starts.
 */
#ifndef TESTS_SUPPORT_PINS_H
#define TESTS_SUPPORT_PINS_H

/* A null `value` gives the default. */
void pin_setting(const char *variable, const char *value);

/* Groups are loaded and evicted whole. */
void pin_whole_loading(void);

/* The least recently used leaves first. */
void pin_lru(void);

/* Evicted pages go straight to a file, packed and encrypted or not. */
void pin_disk(void);

/* They go there as they are. */
void pin_plain_store(void);

/* All of the above. */
void pin_defaults(void);

#endif
