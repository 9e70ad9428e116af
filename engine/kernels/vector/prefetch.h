// Software prefetching that hides the main memory behind a product. A kernel lists the regions that it will read or
// write next, and each of the product's tiles asks the cache for an equal share of them.
#pragma once

#include "kernels/vector/vector.h"

enum { LINE = 64 / sizeof(real), MOST_REGIONS = 32 }; // values in a cache line; further regions are left out

// `count` adjacent values in each of some rows of some planes.
typedef struct {
  const real *at;
  int64_t count, rows, row_gap, planes, plane_gap;
} Region;

typedef struct {
  int64_t listed, done; // regions
  int64_t row;          // the next one in the present plane
  int64_t share;        // values for each tile; before `share_out`, for all
  int64_t credit;
  Region regions[MOST_REGIONS];
} Prefetch;

INLINE void start_list(Prefetch *list) { list->listed = list->done = list->row = list->share = list->credit = 0; }

INLINE void add_region(Prefetch *list, Region region) {
  if (list->listed == MOST_REGIONS || !region.at || region.count <= 0 || region.rows <= 0 || region.planes <= 0) return;
  list->regions[list->listed++] = region;
  list->share += region.count * region.rows * region.planes;
}

INLINE void share_out(Prefetch *list, int64_t tiles) { list->share = (list->share + tiles - 1) / tiles; }

INLINE void prefetch_share(Prefetch *list) {
  for (list->credit += list->share; list->credit > 0 && list->done < list->listed;) {
    Region *region = &list->regions[list->done];
    const real *at = region->at + list->row * region->row_gap, *last = at + region->count - 1;
    for (; at < last; at += LINE) __builtin_prefetch(at, 0, 2);
    __builtin_prefetch(last, 0, 2);
    list->credit -= region->count;
    if (++list->row < region->rows) continue;
    list->row = 0;
    region->at += region->plane_gap;
    list->done += --region->planes == 0;
  }
}
