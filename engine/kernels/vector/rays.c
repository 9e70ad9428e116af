// Packets of rays: their reflection, what a listener gets of them, and where they meet a few triangles.
#include "kernels/vector/scheduled.h"

#include "kernels/vector/functions.h"
#include "kernels/vector/room.h"

#if !defined(ONDA_DOUBLE)

#include "kernels/vector/octet.h"

static_assert(ONDA_BANDS == OCTET && ONDA_MOMENTS == OCTET, "a ray's bands, and its moments, fill an octet");

typedef uint32_t words __attribute__((vector_size(sizeof(vec))));
typedef struct {
  vec x, y, z;
} point;

INLINE mask load_flags(const void *from) {
  mask flags;
  memcpy(&flags, from, sizeof flags);
  return flags;
}

INLINE void store_flags(void *to, mask flags) { memcpy(to, &flags, sizeof flags); }

INLINE point load_point(const float *from) {
  return (point){load(from), load(from + ONDA_PACKET), load(from + ONDA_PACKET + ONDA_PACKET)};
}

INLINE void store_point(OndaLanes *to, int at, point a) {
  store(to[0] + at, a.x);
  store(to[1] + at, a.y);
  store(to[2] + at, a.z);
}

INLINE vec inner(point a, point b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE point step(point a, vec t, point b) { return (point){a.x + t * b.x, a.y + t * b.y, a.z + t * b.z}; }
INLINE point stretch(vec t, point a) { return (point){t * a.x, t * a.y, t * a.z}; }
INLINE vec only(mask condition, vec x) { return (vec)(condition & (mask)x); }

// A bit for each lane.
INLINE unsigned lane_bits(mask condition) {
#if LANES == 8
  return (unsigned)_mm256_movemask_ps((__m256)condition);
#else
  unsigned bits = 0;
  for (int i = 0; i < LANES; i++) bits |= (unsigned)condition[i] & 1U << i;
  return bits;
#endif
}

// The next of each ray's random words: the finaliser of MurmurHash3 on a Weyl sequence.
INLINE words draw(OndaRays *rays, int at) {
  words bits = (words)load_flags(rays->state + at) + (words)load_flags(rays->step + at);
  store_flags(rays->state + at, (mask)bits);
  bits = (bits ^ bits >> 16) * 0x85EBCA6BU;
  bits = (bits ^ bits >> 13) * 0xC2B2AE35U;
  return bits ^ bits >> 16;
}

INLINE vec share_of(words bits, float count) { return (__builtin_convertvector((mask)bits, vec) + 0.5F) / count; }

// Sums over each ray's bands: of the energy that it reflects, and of its odds of being mirrored and of being scattered.
typedef struct {
  alignas(64) OndaLanes energy, odds[2];
} Totals;

INLINE void sum_bands(const OndaRays *rays, const OndaLegs *last, Totals *totals) {
  for (int first = 0; first < ONDA_PACKET; first += OCTET) {
    octet terms[OCTET];
#pragma GCC unroll 8
    for (int i = 0; i < OCTET; i++)
      terms[i] = OCTET_AT(last->energy[first + i][0]) * OCTET_AT(rays->reflectors[first + i]->reflection);
    sum_each(totals->energy + first, terms);
#pragma GCC unroll 2
    for (int way = 0; way < 2; way++) {
#pragma GCC unroll 8
      for (int i = 0; i < OCTET; i++)
        terms[i] = OCTET_AT(rays->odds[first + i]) * OCTET_AT(rays->reflectors[first + i]->chances[way]);
      sum_each(totals->odds[way] + first, terms);
    }
  }
}

// `scales` makes up for the chance of the way that each ray took. Nothing goes down to the slow denormal numbers.
INLINE void weigh_bands(OndaRays *rays, const OndaLegs *last, OndaLegs *next, const OndaLanes scales,
                        float rain_weight) {
#pragma GCC unroll 4
  for (int i = 0; i < ONDA_PACKET; i++) {
    const OndaReflector *reflector = rays->reflectors[i];
    int way = -next->scattered[i];
    octet energy = OCTET_AT(last->energy[i][0]) * OCTET_AT(reflector->reflection), odds = OCTET_AT(rays->odds[i]);
    OCTET_AT(next->energy[i][1]) = energy * OCTET_AT(reflector->shares[1]) * rain_weight;
    OCTET_AT(next->energy[i][0]) =
        ONLY_OVER(energy, ONDA_FAINTEST * ONDA_FAINTEST) * (OCTET_AT(reflector->shares[way]) * scales[i]);
    OCTET_AT(rays->odds[i]) = ONLY_OVER(odds, ONDA_FAINTEST) * (OCTET_AT(reflector->chances[way]) * scales[i]);
  }
}

INLINE point turn_back(OndaRays *rays, int at, point direction, point normal, mask scattered) {
  words bits = draw(rays, at);
  vec height = 2 * share_of(bits >> 16, 0x1p16F) - 1;
  cvec round = scaled(turn(share_of(bits & 0xFFFF, 0x1p16F) * 6.2831853F), square_root(1 - height * height));
  point diffuse = step((point){round.re, round.im, height}, splat(1 + 1e-5), normal); // Lambert's law
  point mirrored = step(direction, -2 * inner(direction, normal), normal);
  point way = {pick(scattered, diffuse.x, mirrored.x), pick(scattered, diffuse.y, mirrored.y),
               pick(scattered, diffuse.z, mirrored.z)};
  return stretch(inverse_root(inner(way, way)), way);
}

// One choice between the two kinds of reflection serves all bands. Choosing by the mixture of the bands' odds keeps
// every band's weight under the number of bands, where a fixed chance would let weights grow without limit.
bool VARIANT(reflect_rays)(OndaRays *restrict rays, const OndaLegs *restrict last, OndaLegs *restrict next,
                           float rain_weight) {
  mask any_live = {};
  Totals totals;
  alignas(64) OndaLanes scales;
  sum_bands(rays, last, &totals);
  next->rains = rain_weight > 0;
#pragma GCC unroll 2
  for (int at = 0; at < ONDA_PACKET; at += LANES) {
    point direction = load_point(last->direction[0] + at), normal = load_point(rays->normal[0] + at);
    vec slope = inner(normal, direction), length = load(last->length + at), before = load(last->before + at) + length;
    vec unlikely = load(totals.odds[0] + at), likely = load(totals.odds[1] + at), all = likely + unlikely;
    mask live = load_flags(rays->live + at) & (before < rays->reach) & (load(totals.energy + at) >= ONDA_FAINTEST);
    store_flags(next->scatters + at, live & (likely > 0));

    // Stopping short on the way in keeps the ray on its side of this surface, and of any other in a corner.
    vec short_by = rays->margin / absolute(slope);
    normal = stretch(pick(slope > 0, splat(-1), splat(1)), normal);
    store_point(
        next->origin, at,
        step(load_point(last->origin[0] + at), only(live & (2 * short_by < length), length - short_by), direction));
    store_point(next->normal, at, normal);
    store(next->before + at, before);

    mask scattered = share_of(draw(rays, at) >> 12, 0x1p20F) * all < likely;
    mask unmirrored = load_flags(rays->unmirrored + at) | scattered;
    store(scales + at, all / pick(scattered, likely, unlikely));
    store_point(next->direction, at, turn_back(rays, at, direction, normal, scattered));
    store_flags(next->specular + at, live & unmirrored & ~scattered);
    store_flags(next->scattered + at, scattered);
    store_flags(rays->unmirrored + at, unmirrored);
    store_flags(rays->live + at, live);
    any_live |= live;
  }
  weigh_bands(rays, last, next, scales, rain_weight);
  return any_lane(any_live);
}

INLINE point line_to(const OndaSphere *sphere, point origin) {
  return (point){sphere->position[0] - origin.x, sphere->position[1] - origin.y, sphere->position[2] - origin.z};
}

bool VARIANT(cross_sphere)(const OndaLegs *restrict legs, const OndaSphere *given, OndaArrivals *restrict arrivals) {
  const OndaSphere own = *given, *sphere = &own;
  float per_square = 1 / (sphere->radius * sphere->radius);
  mask any_found = {0};
#pragma GCC unroll 2
  for (int at = 0; at < ONDA_PACKET; at += LANES) {
    point origin = load_point(legs->origin[0] + at), direction = load_point(legs->direction[0] + at);
    point line = line_to(sphere, origin);
    vec along = inner(line, direction);
    point aside = step(line, -along, direction);
    vec inside = sphere->radius * sphere->radius - inner(aside, aside);
    mask found = load_flags(legs->specular + at) & (inside > 0);
    vec half = square_root(absolute(inside)), enters = larger_of(along - half, splat(0));
    vec leaves = -larger_of(-along - half, -load(legs->length + at));
    found &= leaves > enters;
    store_point(arrivals->from, at, step(origin, (enters + leaves) / 2, direction));
    store_point(arrivals->toward, at, stretch(splat(-1), direction));
    // The integral of 1 - (distance from the centre / radius)^2 along the chord.
    vec chord = leaves - enters, off_centre = (enters + leaves) / 2 - along;
    store(arrivals->chord + at, chord);
    store(arrivals->weight + at,
          larger_of(inside - off_centre * off_centre - chord * chord * (1.F / 12), splat(0)) * chord * per_square);
    store(arrivals->length + at, load(legs->before + at) + square_root(inner(line, line)));
    store_flags(arrivals->found + at, found);
    any_found |= found;
  }
  return any_lane(any_found);
}

bool VARIANT(catch_rain)(const OndaLegs *legs, const OndaSphere *sphere, OndaArrivals *arrivals) {
  mask any_found = {0};
  for (int at = 0; at < ONDA_PACKET; at += LANES) {
    point origin = load_point(legs->origin[0] + at), line = line_to(sphere, origin);
    vec square = inner(line, line), distance = square_root(square);
    vec height = inner(line, load_point(legs->normal[0] + at)) + sphere->margin;
    // Lambert's law has no bound near the wall, so there it is replaced by its mean over the disc within ONDA_NEAR.
    mask near = distance < ONDA_NEAR, found = load_flags(legs->scatters + at) & (height >= 0);
    store(arrivals->weight + at, pick(near, splat(2), height) /
                                     (pick(near, ONDA_NEAR * (ONDA_NEAR + height), square * distance) * 3.14159265F));
    store_point(arrivals->from, at, origin);
    store_point(arrivals->toward, at, stretch(-1 / (distance + 1e-9F), line));
    store(arrivals->length + at, load(legs->before + at) + distance);
    store_flags(arrivals->found + at, found);
    any_found |= found;
  }
  return any_lane(any_found);
}

// `onda_moments_of`, as the product of two linear forms.
INLINE void moments_of(octet *moments, float x, float y, float z) {
  constexpr float ROOT = 1.7320508F;
  octet first = x * (octet){0, 0, 1, ROOT, 0, 0, ROOT, ROOT / 2} + y * (octet){1, 0, 0, 0, ROOT, 0, 0, -ROOT / 2} +
                z * (octet){0, 1, 0, 0, 0, 1.5F, 0, 0};
  octet second = (octet){1, 1, 1} + x * (octet){0, 0, 0, 0, 0, 0, 0, 1} + y * (octet){0, 0, 0, 1, 0, 0, 0, 1} +
                 z * (octet){0, 0, 0, 0, 1, 1, 1, 0};
  *moments = first * second - (octet){0, 0, 0, 0, 0, 0.5F};
}

int64_t VARIANT(deposit)(const OndaEchogram *to, const OndaArrivals *arrivals, const OndaLegs *legs, bool rain,
                         double scale) {
  alignas(64) OndaLanes weights[2]; // in the bin before each arrival, and in the one after
  alignas(64) OndaFlags bins;
  unsigned found = 0;
  mask beyond = {};
  for (int at = 0; at < ONDA_PACKET; at += LANES) {
    vec place = larger_of(load(arrivals->length + at) * to->per_metre - 0.5F, splat(0));
    mask counts = load_flags(arrivals->found + at) & (place < (float)to->bins);
    mask bin = __builtin_convertvector(only(counts, place), mask);
    vec weight = load(arrivals->weight + at) * (float)scale, share = place - __builtin_convertvector(bin, vec);
    store(weights[0] + at, weight * (1 - share));
    store(weights[1] + at, weight * share);
    store_flags(bins + at, bin);
    found |= lane_bits(counts) << at;
    beyond |= counts & (bin + 2 > (int32_t)to->rows);
  }
  if (any_lane(beyond)) {
    int32_t latest = 0;
    for (int i = 0; i < ONDA_PACKET; i++) latest = bins[i] > latest ? bins[i] : latest;
    return latest + 2;
  }
  float *sums = to->sums;
  for (int64_t columns = to->columns; found; found &= found - 1) {
    int i = __builtin_ctz(found);
    float *row = sums + bins[i] * columns, earlier = weights[0][i], later = weights[1][i];
    octet energy = OCTET_AT(legs->energy[i][rain]), moments;
    OCTET_AT(row) += earlier * energy;
    OCTET_AT(row + columns) += later * energy;
    if (columns == ONDA_BANDS) continue;
    moments_of(&moments, arrivals->toward[0][i], arrivals->toward[1][i], arrivals->toward[2][i]);
    spread_sum(&energy);
    moments *= energy;
    OCTET_AT(row + ONDA_BANDS) += earlier * moments;
    OCTET_AT(row + ONDA_BANDS + columns) += later * moments;
  }
  return 0;
}

INLINE vec along_normal(const OndaHalfSpace *space, point a) {
  return space->normal[0] * a.x + space->normal[1] * a.y + space->normal[2] * a.z;
}

// The packet's vectors go through each plane together, so that they share its one hard branch.
void VARIANT(meet_triangles)(const OndaTriangle *triangles, int count, const OndaLanes *origin,
                             const OndaLanes *direction, const OndaFlags live, OndaLanes reach, OndaFlags met) {
  enum { VECTORS = ONDA_PACKET / LANES };
  vec nearest[VECTORS];
  mask found[VECTORS];
  for (int64_t v = 0; v < VECTORS; v++) {
    nearest[v] = only(load_flags(live + v * LANES), load(reach + v * LANES));
    found[v] = ~(mask){0};
  }
  for (int first = 0; first < count; first += triangles[first].sharing) {
    const OndaHalfSpace *plane = &triangles[first].plane;
    vec distance[VECTORS];
    point place[VECTORS];
    mask ahead[VECTORS], any = {0};
#pragma GCC unroll 4
    for (int64_t v = 0; v < VECTORS; v++) {
      point from = load_point(origin[0] + v * LANES), way = load_point(direction[0] + v * LANES);
      distance[v] = (plane->offset - along_normal(plane, from)) / along_normal(plane, way);
      place[v] = step(from, distance[v], way);
      any |= ahead[v] = (distance[v] > 0) & (distance[v] < nearest[v]);
    }
    if (!any_lane(any)) continue;
    for (int i = first; i < first + triangles[first].sharing; i++) {
      const OndaHalfSpace *sides = triangles[i].sides;
#pragma GCC unroll 4
      for (int v = 0; v < VECTORS; v++) {
        mask inside = ahead[v] & (along_normal(sides, place[v]) >= sides[0].offset) &
                      (along_normal(sides + 1, place[v]) >= sides[1].offset) &
                      (along_normal(sides + 2, place[v]) >= sides[2].offset);
        nearest[v] = pick(inside, distance[v], nearest[v]);
        found[v] = (inside & i) | (~inside & found[v]);
      }
    }
  }
  for (int64_t v = 0; v < VECTORS; v++) {
    store(reach + v * LANES, nearest[v]);
    store_flags(met + v * LANES, found[v]);
  }
}

// A ray that rounding has put just outside a face meets it at once, and so none escapes.
void VARIANT(meet_faces)(const OndaFace *faces, int count, OndaRays *rays, OndaLegs *legs) {
#pragma GCC unroll 2
  for (int at = 0; at < ONDA_PACKET; at += LANES) {
    point from = load_point(legs->origin[0] + at), way = load_point(legs->direction[0] + at), normal = {};
    vec nearest = splat(INFINITY);
    mask surface = {};
    for (const OndaFace *face = faces; face < faces + count; face++) {
      vec slope = along_normal(&face->plane, way);
      vec distance = (face->plane.offset - along_normal(&face->plane, from)) / slope;
      mask nearer = (slope < 0) & (distance < nearest);
      const float *own = face->plane.normal;
      nearest = pick(nearer, distance, nearest);
      normal = (point){pick(nearer, splat(own[0]), normal.x), pick(nearer, splat(own[1]), normal.y),
                       pick(nearer, splat(own[2]), normal.z)};
      surface = (nearer & face->surface) | (~nearer & surface);
    }
    store(legs->length + at, larger_of(nearest, splat(0)));
    store_point(rays->normal, at, normal);
    store_flags(rays->surface + at, surface);
  }
}

#endif
