// A bounding volume hierarchy in double precision, for the questions that must be exact at an edge.
#pragma once

#include "core/object.h"
#include "room/point.h"

typedef struct {
  OndaPoint lower, upper;
} OndaBox;

typedef struct OndaTree OndaTree;

// A counted object, which the open scope owns.
OndaTree *onda_tree(const OndaBox *boxes, int count);

// Visits each item whose box a query may meet. A visit may narrow the query. It is safe on any thread.
typedef struct OndaQuery {
  bool (*meets)(const struct OndaQuery *query, const OndaBox *box);
  void (*visit)(struct OndaQuery *query, int item);
} OndaQuery;
void onda_search_tree(const OndaTree *tree, OndaQuery *query);

#define ONDA_NO_BOX ((OndaBox){{INFINITY, INFINITY, INFINITY}, {-INFINITY, -INFINITY, -INFINITY}})

static inline OndaBox onda_join_boxes(OndaBox a, OndaBox b) {
  return (OndaBox){{fmin(a.lower.x, b.lower.x), fmin(a.lower.y, b.lower.y), fmin(a.lower.z, b.lower.z)},
                   {fmax(a.upper.x, b.upper.x), fmax(a.upper.y, b.upper.y), fmax(a.upper.z, b.upper.z)}};
}

// The distance between two boxes, which is 0 where they overlap.
double onda_box_gap(const OndaBox *a, const OndaBox *b);

// Whether a ray enters a box within its reach.
bool onda_box_on_ray(const OndaBox *box, OndaPoint origin, OndaPoint direction, double reach);
