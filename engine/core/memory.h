// Counted allocation. Large freed blocks are kept for reuse, because fresh pages are slow.
#pragma once

#include <stddef.h>
#include <stdint.h>

// Both are safe on any thread. Blocks of 1 KiB or more are aligned to 64 bytes, the rest to 16.
void *onda_allocate(size_t bytes);
void onda_free(void *memory);

typedef struct {
  int64_t live;      // bytes in use
  int64_t peak;      // the most that were ever in use
  int64_t cached;    // bytes freed and kept for reuse
  int64_t allocated; // bytes asked for since the start, rounded up by at most a quarter
} OndaMemory;

OndaMemory onda_memory(void);
int64_t onda_live_bytes(void); // cheaper, but only while no pool task runs

// For tests of failure paths: the allocation after `count` more fails, once. Negative turns it off.
void onda_memory_fail_after(int64_t count);
