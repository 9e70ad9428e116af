// Packets of rays: their reflection, what a listener gets of them, and where they meet a few triangles.
#include "kernels/vector/functions.h"
#include "kernels/vector/variant.h"

#if !defined(ONDA_DOUBLE)

#define NEAR 0.5F // metres within which rain is averaged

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
INLINE vec larger(vec a, vec b) { return pick(a > b, a, b); }

// The next of each ray's random words: the finaliser of MurmurHash3 on a Weyl sequence.
INLINE words draw(OndaRays *rays, int at) {
  words bits = (words)load_flags(rays->state + at) + (words)load_flags(rays->step + at);
  store_flags(rays->state + at, (mask)bits);
  bits = (bits ^ bits >> 16) * 0x85EBCA6BU;
  bits = (bits ^ bits >> 13) * 0xC2B2AE35U;
  return bits ^ bits >> 16;
}

INLINE vec share_of(words bits, float count) { return (__builtin_convertvector((mask)bits, vec) + 0.5F) / count; }

// Rows 0 to ONDA_BANDS - 1 are reflection, and the rest scattering.
INLINE void load_materials(const OndaRays *rays, int at, vec shares[2 * ONDA_BANDS]) {
#pragma GCC unroll 16
  for (int first = 0; first < 2 * ONDA_BANDS; first += LANES) {
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++) shares[first + i] = load((const float *)rays->materials[at + i] + first);
    transpose(shares + first);
  }
}

INLINE void store_by_ray(OndaLegs *legs, int at, vec energy[2 * ONDA_BANDS]) {
#pragma GCC unroll 16
  for (int first = 0; first < 2 * ONDA_BANDS; first += LANES) {
    transpose(energy + first);
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++) store((float *)legs->energy[at + i] + first, energy[first + i]);
  }
}

// Chooses between the two kinds of reflection for all bands at once. Choosing by the mixture of the bands' odds keeps
// every band's weight under the number of bands, where a fixed chance would let weights grow without limit.
INLINE mask scatter(OndaRays *rays, int at, const vec *scattering, vec *energy) {
  vec likely = {0}, all = {0};
#pragma GCC unroll 16
  for (int b = 0; b < ONDA_BANDS; b++) {
    likely += load(rays->odds[b] + at) * scattering[b];
    all += load(rays->odds[b] + at);
  }
  mask scattered = share_of(draw(rays, at) >> 12, 0x1p20F) * all < likely;
  vec scale = all / pick(scattered, likely, all - likely);
#pragma GCC unroll 16
  for (int b = 0; b < ONDA_BANDS; b++) {
    vec weight = scale * pick(scattered, scattering[b], 1 - scattering[b]), odds = load(rays->odds[b] + at);
    store(rays->odds[b] + at, only(odds > ONDA_FAINTEST, odds * weight)); // never down to the slow denormal numbers
    energy[b] = only(energy[b] > ONDA_FAINTEST * ONDA_FAINTEST, energy[b] * weight);
  }
  return scattered;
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

bool VARIANT(reflect_rays)(OndaRays *rays, const OndaLegs *last, OndaLegs *next, float rain_weight) {
  mask any_live = {0};
  next->rains = rain_weight > 0;
  for (int at = 0; at < ONDA_PACKET; at += LANES) {
    point direction = load_point(last->direction[0] + at), normal = load_point(rays->normal[0] + at);
    vec slope = inner(normal, direction), length = load(last->length + at), before = load(last->before + at) + length;
    vec shares[2 * ONDA_BANDS], energy[2 * ONDA_BANDS], most = {0}, rain = {0};
    load_materials(rays, at, shares);
#pragma GCC unroll 16
    for (int b = 0; b < ONDA_BANDS; b++) {
      energy[b] = load(rays->energy[b] + at) * shares[b];
      energy[ONDA_BANDS + b] = energy[b] * shares[ONDA_BANDS + b] * rain_weight;
      rain += energy[ONDA_BANDS + b];
      most = larger(most, energy[b]);
    }
    mask live = load_flags(rays->live + at) & (before < rays->reach) & (most >= ONDA_FAINTEST);
    store_flags(next->scatters + at, live & (rain > 0));

    // Stopping short on the way in keeps the ray on its side of this surface, and of any other in a corner.
    vec short_by = rays->margin / absolute(slope);
    normal = stretch(pick(slope > 0, splat(-1), splat(1)), normal);
    store_point(
        next->origin, at,
        step(load_point(last->origin[0] + at), only(live & (2 * short_by < length), length - short_by), direction));
    store_point(next->normal, at, normal);
    store(next->before + at, before);

    mask scattered = scatter(rays, at, shares + ONDA_BANDS, energy);
    mask unmirrored = load_flags(rays->unmirrored + at) | scattered;
#pragma GCC unroll 16
    for (int b = 0; b < ONDA_BANDS; b++) store(rays->energy[b] + at, only(live, energy[b]));
    store_by_ray(next, at, energy);
    store_point(next->direction, at, turn_back(rays, at, direction, normal, scattered));
    store_flags(next->specular + at, live & unmirrored & ~scattered);
    store_flags(rays->unmirrored + at, unmirrored);
    store_flags(rays->live + at, live);
    any_live |= live;
  }
  return any_lane(any_live);
}

INLINE point line_to(const OndaBall *ball, point origin) {
  return (point){ball->position[0] - origin.x, ball->position[1] - origin.y, ball->position[2] - origin.z};
}

bool VARIANT(cross_ball)(const OndaLegs *legs, const OndaBall *ball, OndaArrivals *arrivals) {
  mask any_found = {0};
  for (int at = 0; at < ONDA_PACKET; at += LANES) {
    point origin = load_point(legs->origin[0] + at), direction = load_point(legs->direction[0] + at);
    point line = line_to(ball, origin);
    vec along = inner(line, direction);
    point aside = step(line, -along, direction);
    vec inside = ball->radius * ball->radius - inner(aside, aside);
    mask found = load_flags(legs->specular + at) & (inside > 0);
    if (any_lane(found)) {
      vec half = square_root(absolute(inside)), enters = larger(along - half, splat(0));
      vec leaves = -larger(-along - half, -load(legs->length + at));
      found &= leaves > enters;
      store_point(arrivals->from, at, step(origin, (enters + leaves) / 2, direction));
      store(arrivals->weight + at, leaves - enters);
      store(arrivals->length + at, load(legs->before + at) + square_root(inner(line, line)));
    }
    store_flags(arrivals->found + at, found);
    any_found |= found;
  }
  return any_lane(any_found);
}

bool VARIANT(catch_rain)(const OndaLegs *legs, const OndaBall *ball, OndaArrivals *arrivals) {
  mask any_found = {0};
  for (int at = 0; at < ONDA_PACKET; at += LANES) {
    point origin = load_point(legs->origin[0] + at), line = line_to(ball, origin);
    vec square = inner(line, line), distance = square_root(square);
    vec height = inner(line, load_point(legs->normal[0] + at)) + ball->margin;
    // Lambert's law has no bound near the wall, so there it is replaced by its mean over the disc within NEAR.
    mask near = distance < NEAR, found = load_flags(legs->scatters + at) & (height >= 0);
    store(arrivals->weight + at,
          pick(near, splat(2), height) / (pick(near, NEAR * (NEAR + height), square * distance) * 3.14159265F));
    store_point(arrivals->from, at, origin);
    store(arrivals->length + at, load(legs->before + at) + distance);
    store_flags(arrivals->found + at, found);
    any_found |= found;
  }
  return any_lane(any_found);
}

void VARIANT(deposit)(double *bins, int64_t count, float per_metre, const OndaArrivals *arrivals, const OndaLegs *legs,
                      bool rain, double scale) {
  unsigned found = 0;
  for (int i = 0; i < ONDA_PACKET; i++) found |= (unsigned)arrivals->found[i] & 1U << i;
  for (; found; found &= found - 1) {
    int i = __builtin_ctz(found);
    double bin = arrivals->length[i] * per_metre, weight = scale * arrivals->weight[i];
    if (!(bin < (double)count)) continue;
    double *to = bins + (int64_t)bin * ONDA_BANDS;
    for (int b = 0; b < ONDA_BANDS; b++) to[b] += weight * legs->energy[i][rain][b];
  }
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

#endif
