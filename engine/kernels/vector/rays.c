// Packets of rays: their reflection, what a listener gets of them, and where they meet a few triangles.
#include "kernels/vector/functions.h"
#include "kernels/vector/room.h"

#if !defined(ONDA_DOUBLE)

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

// The chance that a band's rays are scattered is its scattering, rounded; their weights make up the difference. So a
// small change of scattering moves no ray, and the energy has a gradient by it. Only 0 and 1 give a chance of 0 or 1.
INLINE vec chance_of(vec scattering) {
  vec less = pick(scattering < 0.5F, scattering, 1 - scattering);
  vec fine = splat(0.01F), step = pick(less < 0.045F, fine, splat(0.05F));
  vec steps = __builtin_convertvector(
      __builtin_convertvector(less * pick(less < 0.045F, splat(100), splat(20)) + 0.5F, mask), vec);
  less = only(less > 0, larger(steps * step, fine));
  return pick(scattering < 0.5F, less, 1 - less);
}

// Chooses between the two kinds of reflection for all bands at once. Choosing by the mixture of the bands' odds keeps
// every band's weight under the number of bands, where a fixed chance would let weights grow without limit.
INLINE mask scatter(OndaRays *rays, int at, const vec *scattering, vec *energy) {
  vec likely = {0}, all = {0}, chances[ONDA_BANDS];
#pragma GCC unroll 16
  for (int b = 0; b < ONDA_BANDS; b++) {
    chances[b] = chance_of(scattering[b]);
    likely += load(rays->odds[b] + at) * chances[b];
    all += load(rays->odds[b] + at);
  }
  mask scattered = share_of(draw(rays, at) >> 12, 0x1p20F) * all < likely;
  vec scale = all / pick(scattered, likely, all - likely);
#pragma GCC unroll 16
  for (int b = 0; b < ONDA_BANDS; b++) {
    vec odds = load(rays->odds[b] + at), weight = scale * pick(scattered, scattering[b], 1 - scattering[b]);
    // Neither goes down to the slow denormal numbers.
    store(rays->odds[b] + at, only(odds > ONDA_FAINTEST, odds * scale * pick(scattered, chances[b], 1 - chances[b])));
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
    store_flags(next->scattered + at, scattered);
    store_flags(rays->unmirrored + at, unmirrored);
    store_flags(rays->live + at, live);
    any_live |= live;
  }
  return any_lane(any_live);
}

INLINE point line_to(const OndaSphere *sphere, point origin) {
  return (point){sphere->position[0] - origin.x, sphere->position[1] - origin.y, sphere->position[2] - origin.z};
}

bool VARIANT(cross_sphere)(const OndaLegs *legs, const OndaSphere *sphere, OndaArrivals *arrivals) {
  mask any_found = {0};
  for (int at = 0; at < ONDA_PACKET; at += LANES) {
    point origin = load_point(legs->origin[0] + at), direction = load_point(legs->direction[0] + at);
    point line = line_to(sphere, origin);
    vec along = inner(line, direction);
    point aside = step(line, -along, direction);
    vec inside = sphere->radius * sphere->radius - inner(aside, aside);
    mask found = load_flags(legs->specular + at) & (inside > 0);
    if (any_lane(found)) {
      vec half = square_root(absolute(inside)), enters = larger(along - half, splat(0));
      vec leaves = -larger(-along - half, -load(legs->length + at));
      found &= leaves > enters;
      store_point(arrivals->from, at, step(origin, (enters + leaves) / 2, direction));
      store_point(arrivals->toward, at, stretch(splat(-1), direction));
      // The integral of 1 - (distance from the centre / radius)^2 along the chord.
      vec chord = leaves - enters, off_centre = (enters + leaves) / 2 - along;
      store(arrivals->chord + at, chord);
      store(arrivals->weight + at, larger(inside - off_centre * off_centre - chord * chord / 12, splat(0)) * chord /
                                       (sphere->radius * sphere->radius));
      store(arrivals->length + at, load(legs->before + at) + square_root(inner(line, line)));
    }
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

INLINE void add_to_bins(double *restrict row, int columns, const float *restrict values, double weight, double share) {
  for (int i = 0; i < ONDA_BANDS; i++) {
    row[i] += weight * (1 - share) * values[i];
    row[columns + i] += weight * share * values[i];
  }
}

int64_t VARIANT(deposit)(const OndaEchogram *to, const OndaArrivals *arrivals, const OndaLegs *legs, bool rain,
                         double scale) {
  static_assert(ONDA_MOMENTS == ONDA_BANDS, "add_to_bins serves both");
  OndaLanes places;
  unsigned found = 0;
  int latest = -2;
  for (int i = 0; i < ONDA_PACKET; i++) {
    places[i] = onda_place_in_bins(arrivals->length[i], to->per_metre);
    int counts = arrivals->found[i] & -(places[i] < (float)to->bins), bin = (int)(counts ? places[i] : -2);
    found |= (unsigned)counts & 1U << i;
    latest = bin > latest ? bin : latest;
  }
  if (latest + 2 > to->rows) return latest + 2;
  for (; found; found &= found - 1) {
    int i = __builtin_ctz(found), bin = (int)places[i];
    const float *energy = legs->energy[i][rain];
    double *row = to->sums + (int64_t)bin * to->columns, weight = scale * arrivals->weight[i];
    add_to_bins(row, to->columns, energy, weight, places[i] - (float)bin);
    if (to->columns == ONDA_BANDS) continue;
    float moments[ONDA_MOMENTS], sum = 0;
    onda_moments_of(arrivals->toward[0][i], arrivals->toward[1][i], arrivals->toward[2][i], moments);
    for (int b = 0; b < ONDA_BANDS / 2; b++) sum += energy[b] + energy[b + ONDA_BANDS / 2];
    add_to_bins(row + ONDA_BANDS, to->columns, moments, weight * sum, places[i] - (float)bin);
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

#endif
