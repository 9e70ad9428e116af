#include "room/images.h"

enum { MOST_IMAGES = 4000000, BEAM_SIDES = 5, MOST_CORNERS = 4 + 2 * BEAM_SIDES };

// Metres. A window narrower than this is a rounding error at an edge that the beam only touches.
static const double SLIVER = 1e-12;

// The points p with normal . p > offset on every side: beyond the mirror, and within the window as the image sees it.
typedef struct {
  OndaPoint normal[BEAM_SIDES];
  double offset[BEAM_SIDES];
  int sides;
} Beam;

typedef struct {
  const OndaScene *scene;
  const OndaTracing *tracing;
  OndaArray *images;
  int32_t *slots; // a hash table of the images of the order in hand; 0 is empty
  int64_t slot_count;
} Search;

static OndaImage *image_at(const Search *search, int64_t index) { return (OndaImage *)search->images->items + index; }

static void list_corners(const OndaRectangle *bounds, OndaFlat *corners) {
  corners[0] = bounds->lower;
  corners[1] = (OndaFlat){bounds->upper.u, bounds->lower.v};
  corners[2] = bounds->upper;
  corners[3] = (OndaFlat){bounds->lower.u, bounds->upper.v};
}

static Beam beam_of(const OndaScene *scene, const OndaImage *image) {
  if (image->plane < 0) return (Beam){0};
  const OndaPlane *plane = &scene->planes[image->plane];
  double height = onda_height(plane, image->position), depth = fabs(height);
  OndaPoint forward = onda_times(height > 0 ? -1 : 1, plane->normal);
  OndaFlat foot = onda_flatten_point(plane, image->position), lower = image->window.lower, upper = image->window.upper;
  Beam beam = {.normal = {forward, onda_step(onda_times(depth, plane->u), foot.u - lower.u, forward),
                          onda_step(onda_times(-depth, plane->u), upper.u - foot.u, forward),
                          onda_step(onda_times(depth, plane->v), foot.v - lower.v, forward),
                          onda_step(onda_times(-depth, plane->v), upper.v - foot.v, forward)},
               .sides = BEAM_SIDES};
  for (int i = 0; i < BEAM_SIDES; i++) beam.offset[i] = onda_inner(beam.normal[i], image->position);
  beam.offset[0] += depth + SLIVER;
  return beam;
}

// Keeps the part of a convex polygon where a u + b v + c > 0, and returns how many corners it has.
static int cut(const OndaFlat *from, int count, double a, double b, double c, OndaFlat *to) {
  int kept = 0;
  OndaFlat last = from[count - 1];
  double before = a * last.u + b * last.v + c;
  for (int i = 0; i < count && kept + 2 <= MOST_CORNERS; last = from[i++]) {
    double now = a * from[i].u + b * from[i].v + c;
    if ((now > 0) != (before > 0)) {
      double share = before / (before - now);
      to[kept++] = (OndaFlat){last.u + share * (from[i].u - last.u), last.v + share * (from[i].v - last.v)};
    }
    if (now > 0) to[kept++] = from[i];
    before = now;
  }
  return kept;
}

// Bounds the part of a plane's surfaces that a beam meets, and tells whether there is any.
static bool find_window(const Beam *beam, const OndaPlane *plane, OndaRectangle *window) {
  OndaFlat corners[2][MOST_CORNERS];
  int count = 4;
  list_corners(&plane->bounds, corners[0]);
  for (int i = 0; i < beam->sides; i++) {
    OndaFlat slope = onda_flatten_point(plane, beam->normal[i]);
    double level = plane->offset * onda_inner(beam->normal[i], plane->normal) - beam->offset[i];
    count = cut(corners[i % 2], count, slope.u, slope.v, level, corners[1 - i % 2]);
    if (count < 3) return false;
  }
  *window = ONDA_NO_RECTANGLE;
  for (int i = 0; i < count; i++) onda_include(window, corners[beam->sides % 2][i]);
  return window->upper.u - window->lower.u > SLIVER && window->upper.v - window->lower.v > SLIVER;
}

// No path by way of the image is shorter than this.
static double least_length(const OndaScene *scene, const OndaImage *image) {
  const OndaPlane *plane = &scene->planes[image->plane];
  OndaFlat foot = onda_flatten_point(plane, image->position), lower = image->window.lower, upper = image->window.upper;
  OndaFlat nearest = {fmin(fmax(foot.u, lower.u), upper.u), fmin(fmax(foot.v, lower.v), upper.v)};
  return onda_length(onda_minus(onda_lift(plane, nearest), image->position));
}

static bool reflect(const Search *search, const OndaImage *parent, const Beam *beam, int index, OndaImage *child) {
  const OndaPlane *plane = &search->scene->planes[index];
  if (index == parent->plane || !find_window(beam, plane, &child->window)) return false;
  *child = (OndaImage){onda_mirror(plane, parent->position), child->window, index, parent->order + 1, parent->pair};
  return isinf(search->tracing->max_length) ||
         least_length(search->scene, child) <= search->tracing->max_length + ONDA_TOUCHING;
}

static bool append(Search *search, const OndaImage *image) {
  OndaImage *added = onda_array_add(search->images, 1, sizeof *added);
  if (added) *added = *image;
  return added;
}

// The slot of the image with the same mirror and, to a nanometre, the same position; or the empty slot for it.
static int32_t *find_slot(const Search *search, const OndaImage *image) {
  OndaPoint cell = onda_times(0x1p26, image->position);
  uint64_t hash = (uint64_t)image->plane;
  for (int i = 0; i < 3; i++)
    hash = (hash ^ (uint64_t)llrint((double[]){cell.x, cell.y, cell.z}[i])) * 0x9E3779B97F4A7C15U;
  for (hash >>= 32;; hash++) {
    int32_t *slot = &search->slots[hash & (uint64_t)(search->slot_count - 1)];
    const OndaImage *other = image_at(search, *slot);
    if (*slot == 0) return slot;
    if (other->plane == image->plane && onda_length(onda_minus(other->position, image->position)) < 1e-9) return slot;
  }
}

// Makes a table with room to spare for the images from `first` on.
static bool rebuild_slots(Search *search, int64_t first) {
  onda_free(search->slots);
  for (search->slot_count = 256; search->slot_count < 8 * (search->images->count - first);) search->slot_count *= 2;
  search->slots = onda_allocate((size_t)search->slot_count * sizeof *search->slots);
  if (!search->slots) return false;
  memset(search->slots, 0, (size_t)search->slot_count * sizeof *search->slots);
  for (int64_t i = first; i < search->images->count; i++) *find_slot(search, image_at(search, i)) = (int32_t)i;
  return true;
}

static bool merge(Search *search, int64_t first, const OndaImage *image) {
  int32_t *slot = find_slot(search, image);
  if (*slot) {
    onda_include(&image_at(search, *slot)->window, image->window.lower);
    onda_include(&image_at(search, *slot)->window, image->window.upper);
    return true;
  }
  *slot = (int32_t)search->images->count;
  if (!append(search, image)) return false;
  return 2 * (search->images->count - first) < search->slot_count || rebuild_slots(search, first);
}

static bool refuse(const char *option, int order) {
  return onda_fail("%s %d is too high for this room: it needs more than %d million images. Lower it, or set max_length",
                   option, order, MOST_IMAGES / 1000000);
}

// Adds the next order, from the images at `first` and after.
static bool add_order(Search *search, int64_t first) {
  int64_t end = search->images->count;
  if (!rebuild_slots(search, end)) return false;
  for (int64_t i = first; i < end; i++) {
    if (onda_interrupt_pending()) return onda_fail("interrupted");
    if (search->images->count > MOST_IMAGES) return refuse("max_order", search->tracing->max_order);
    OndaImage parent = *image_at(search, i), child;
    Beam beam = beam_of(search->scene, &parent);
    for (int plane = 0; plane < search->scene->plane_count; plane++)
      if (reflect(search, &parent, &beam, plane, &child) && !merge(search, end, &child)) return false;
  }
  return true;
}

// The order at which max_order or max_length will end the search, given the `count` images of this order.
static double last_order(const Search *search, int order, int64_t count) {
  if (isinf(search->tracing->max_length)) return search->tracing->max_order;
  double farthest = 0;
  for (int64_t i = search->images->count - count; i < search->images->count; i++)
    farthest = fmax(farthest, least_length(search->scene, image_at(search, i)));
  return fmin(search->tracing->max_order, order * search->tracing->max_length / farthest);
}

// How many images there will be in the end. The `count` of an order grows as a `power` of it: 2 in a box. Where walls
// are not square the power itself has a `rise` with each order, which is taken to fade.
static double forecast(const Search *search, int order, int64_t count, double power, double rise) {
  double total = (double)search->images->count, next = (double)count, last = last_order(search, order, count);
  for (; order < last && total <= MOST_IMAGES; order++) {
    rise *= 0.7;
    power += rise;
    next *= pow((order + 1.0) / order, power);
    total += next;
  }
  return total;
}

static bool add_orders(Search *search) {
  int64_t first = 0;
  double power = 0;
  for (int order = 1; order <= search->tracing->max_order && first < search->images->count; order++) {
    int64_t end = search->images->count;
    if (!add_order(search, first)) return false;
    int64_t count = search->images->count - end;
    double earlier = power;
    power = order > 1 && count > 0 ? log((double)count / (double)(end - first)) / log(order / (order - 1.0)) : 0;
    if (order > 2 && count > 2000 && forecast(search, order, count, power, fmax(power - earlier, 0)) > MOST_IMAGES)
      return refuse("max_order", search->tracing->max_order);
    first = end;
  }
  return true;
}

static bool add_axial(Search *search, const OndaPair *pair) {
  for (int start = 0; start < 2; start++) {
    OndaImage image = *image_at(search, 0), child;
    image.pair = pair;
    for (; image.order < search->tracing->axial_order; image = child) {
      Beam beam = beam_of(search->scene, &image);
      int plane = search->scene->surfaces[pair->surface[(start + image.order) % 2]].plane;
      if (!reflect(search, &image, &beam, plane, &child)) break;
      if (child.order > search->tracing->max_order && !append(search, &child)) return false;
    }
  }
  return search->images->count <= MOST_IMAGES || refuse("axial max_order", search->tracing->axial_order);
}

// Planes within a degree of each other count as parallel.
static bool add_parallel_planes(Search *search) {
  const OndaPlane *planes = search->scene->planes;
  for (int a = 0; a < search->scene->plane_count; a++) {
    if (onda_interrupt_pending()) return onda_fail("interrupted");
    for (int b = 0; b < a; b++) {
      if (fabs(onda_inner(planes[a].normal, planes[b].normal)) < cos(ONDA_PI / 180)) continue;
      OndaPair *pair = onda_scratch(1, sizeof *pair);
      if (!pair) return false;
      *pair = (OndaPair){{planes[a].first, planes[b].first}, true};
      if (!add_axial(search, pair)) return false;
    }
  }
  return true;
}

bool onda_find_images(const OndaScene *scene, OndaPoint source, const OndaTracing *tracing, OndaArray *images) {
  Search search = {scene, tracing, images};
  bool ok = append(&search, &(OndaImage){.position = source, .plane = -1}) && add_orders(&search);
  onda_free(search.slots);
  if (!ok || tracing->axial_order <= tracing->max_order) return ok;
  if (!tracing->pairs) return add_parallel_planes(&search);
  for (int i = 0; ok && i < tracing->pair_count; i++) ok = add_axial(&search, &tracing->pairs[i]);
  return ok;
}
