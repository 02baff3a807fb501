/* DirectMemory: all of the C interface. Every call is thread-safe, and sizes are bytes. */
#ifndef DIRECTMEMORY_DIRECTMEMORY_H
#define DIRECTMEMORY_DIRECTMEMORY_H

#include <directmemory/alloc.h>
#include <directmemory/cache.h>
#include <directmemory/code.h>
#include <directmemory/file.h>
#include <directmemory/group.h>
#include <directmemory/map.h>
#include <directmemory/residency.h>
#include <directmemory/result.h>
#include <directmemory/runtime.h>

#endif
