// An array that grows, for pool tasks as well. It starts zeroed, and `onda_free(array.items)` ends it.
#pragma once

#include "core/memory.h"

#include <string.h>

typedef struct {
  void *items;
  int64_t count, capacity;
} OndaArray;

// Adds room for `count` items of `size` bytes and returns the first, or NULL when memory has run out.
static inline void *onda_array_add(OndaArray *array, int64_t count, size_t size) {
  if (!array->items || array->count + count > array->capacity) {
    int64_t capacity = 2 * (array->count + count) + 64;
    void *grown = onda_allocate((size_t)capacity * size);
    if (!grown) return NULL;
    if (array->items) memcpy(grown, array->items, (size_t)array->count * size);
    onda_free(array->items);
    array->items = grown;
    array->capacity = capacity;
  }
  array->count += count;
  return (char *)array->items + (size_t)(array->count - count) * size;
}
