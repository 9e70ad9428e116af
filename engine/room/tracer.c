// Rays are followed in packets, and many listeners gather from each leg while it is in the cache.
//
// Scattered energy reaches a listener by diffuse rain (Heinz 1993; Schroeder 2011): Lambert's law, straight from the
// point of reflection. Specular energy is counted along each leg's chord through a receiver sphere. The sphere's
// weight falls smoothly to its rim, so that the count has a gradient by the listener's position, and its size does not
// depend on the number of rays, so that neither does the expected result.
#include "room/tracer.h"

#include "core/loop.h"
#include "core/random.h"
#include "core/threads.h"
#include "room/place.h"

enum { PROBES = 256, MOST_BOUNCES = 100000 };
enum { PACKETS_IN_A_ROW = 8 }; // that one part follows, so that few rays fill few parts

static const double LEAST_RADIUS = 0.02; // metres

static double share_of(uint64_t bits) { return (double)(bits >> 11) * 0x1p-53; }

static OndaPoint spiral(int64_t index, int64_t count, double shift, double turn) {
  double height = 2 * ((double)index + shift) / (double)count - 1;
  return onda_on_sphere(height, 2 * ONDA_PI * fmod(turn + (double)index * (sqrt(5) - 1) / 2, 1));
}

static OndaPoint probes[PROBES];

static void spread_probes() {
  for (int i = probes[0].z == 0 ? 0 : PROBES; i < PROBES; i++) probes[i] = spiral(i, PROBES, 0.5, 0.1);
}

// Moves a listener or a source clear of the surfaces that it touches, by more than Embree's rounding.
static OndaPoint stand_clear(const OndaCaster *caster, OndaPoint settled) {
  int touched[ONDA_MOST_TOUCHED], count = onda_touched_planes(caster->scene, settled, caster->margin, touched);
  for (int i = 0; i < count; i++) {
    const OndaPlane *plane = &caster->scene->planes[touched[i]];
    double height = onda_height(plane, settled);
    settled = onda_step(settled, copysign(caster->margin, height) - height, plane->normal);
  }
  return settled;
}

static double mean_distance(const OndaCaster *caster, OndaPoint point) {
  double mean = 0;
  for (int i = 0; i < PROBES; i++) {
    OndaHit hit = onda_first_hit(caster, point, probes[i], INFINITY);
    mean += hit.surface < 0 ? 0 : hit.distance / PROBES;
  }
  return mean;
}

typedef struct {
  OndaTracer *tracer;
  const OndaPoint *positions;
  OndaPoint source;
  double radius;
} Placing;

// The weight at a distance d from the centre is 1 - (d / radius)^2.
static void place_listener(void *context, int64_t index, int worker) {
  const Placing *job = context;
  const OndaCaster *caster = job->tracer->caster;
  OndaPoint position = stand_clear(caster, onda_settle(caster->scene, job->positions[index], job->source));
  OndaPoint local = onda_minus(position, caster->centre), growth = {0};
  double radius = job->radius, volume = 1e-12, cone = 4 * ONDA_PI / PROBES;
  bool open = onda_nearest_surface(caster->scene, position).distance > radius;
  for (int i = 0; i < PROBES; i++) {
    OndaPoint direction = probes[i];
    OndaHit hit = open ? (OndaHit){-1, radius} : onda_first_hit(caster, position, direction, radius);
    double d = hit.distance, share = d * d / (radius * radius);
    volume += cone * d * d * d * (1. / 3 - share / 5);
    if (hit.surface < 0) continue;
    OndaPoint normal = caster->scene->surfaces[hit.surface].normal;
    growth = onda_step(growth, -cone * d * d * (1 - share) / onda_inner(normal, direction), normal);
  }
  OndaSphere sphere = {{(float)local.x, (float)local.y, (float)local.z}, (float)radius, (float)caster->margin};
  job->tracer->listeners[index] = (OndaListener){sphere, volume, onda_times(1 / volume, growth), open};
}

static bool check_settings(OndaRaySettings settings, double per_metre) {
  if (settings.rays < 1 || settings.rays > INT32_MAX) return onda_fail("rays must be from 1 to %d", INT32_MAX);
  if (settings.bounces < 0 || settings.bounces >= MOST_BOUNCES)
    return onda_fail("bounces must be from 0 to %d", MOST_BOUNCES - 1);
  return (settings.first >= 0 && settings.first <= INT32_MAX && settings.stride > 0 && settings.stride <= INT32_MAX &&
          settings.bins > 0 && settings.bins < 1 << 24 && settings.radius > 0 && per_metre > 0) ||
         onda_fail("first, stride, bins, radius or per_metre is out of range");
}

static bool check_tables(const OndaTracer *tracer) {
  const OndaTensor *materials = tracer->materials, *emission = tracer->emission;
  if (materials->rank != 3 || materials->size[1] != 2 || materials->size[2] != ONDA_BANDS ||
      !onda_same_shape(tracer->kinds->shape, ONDA_SHAPE(tracer->caster->scene->surface_count)))
    return onda_fail("materials must be [M, 2, %d] and kinds [surfaces], but they are %s and %s", ONDA_BANDS,
                     ONDA_TEXT(materials->shape), ONDA_TEXT(tracer->kinds->shape));
  for (int64_t i = 0, *kind = tracer->kinds->data; i < tracer->kinds->size[0]; i++)
    if (kind[i] < 1 || kind[i] > materials->size[0]) return onda_fail("there is no material %" PRId64, kind[i]);
  return !emission || (emission->rank == 3 && emission->size[2] == ONDA_BANDS && onda_numel(emission) > 0) ||
         onda_fail("emission must be [rows, columns, %d], but is %s", ONDA_BANDS, ONDA_TEXT(emission->shape));
}

// The chance that a band's rays are scattered is its scattering, rounded; their weights make up the difference. So a
// small change of scattering moves no ray, and the energy has a gradient by it. Only 0 and 1 give a chance of 0 or 1.
static float chance_of(float scattering) {
  float less = fminf(scattering, 1 - scattering), step = less < 0.045F ? 0.01F : 0.05F;
  less = less > 0 ? fmaxf(roundf(less / step) * step, 0.01F) : 0;
  return scattering < 0.5F ? less : 1 - less;
}

static OndaTensor *reflectors_of(const OndaTensor *materials) {
  OndaTensor *all = onda_empty(ONDA_BOOL, ONDA_SHAPE(materials->size[0], sizeof(OndaReflector)));
  for (int64_t i = 0; all && i < materials->size[0]; i++) {
    const OndaMaterial *material = onda_block(materials, 1, i);
    OndaReflector *reflector = onda_row(all, i);
    for (int b = 0; b < ONDA_BANDS; b++) {
      reflector->reflection[b] = material->reflection[b];
      reflector->shares[0][b] = 1 - (reflector->shares[1][b] = material->scattering[b]);
      reflector->chances[0][b] = 1 - (reflector->chances[1][b] = chance_of(material->scattering[b]));
    }
  }
  return all;
}

static void destroy(void *object) {
  const OndaTracer *tracer = object;
  onda_release(tracer->caster);
  onda_release(tracer->materials);
  onda_release(tracer->emission);
  onda_release(tracer->kinds);
  onda_release(tracer->reflectors);
}

OndaTracer *onda_tracer(OndaCaster *caster, OndaRayInputs inputs, OndaRaySettings settings) {
  const OndaPoint *source = caster ? onda_point(inputs.source, "source") : NULL;
  const OndaPoint *listeners = source ? onda_points(inputs.listeners, "listeners") : NULL;
  double per_metre = onda_numel(inputs.per_metre) == 1 ? onda_item(inputs.per_metre) : 0;
  if (!listeners || !check_settings(settings, per_metre)) return NULL;
  int64_t count = inputs.listeners->size[0];
  OndaTracer *tracer = onda_object_new(sizeof *tracer, (size_t)count * sizeof(OndaListener), destroy);
  if (!tracer) return NULL;
  tracer->caster = onda_retain(caster);
  tracer->settings = settings;
  tracer->materials = onda_retain(onda_copy(inputs.materials, ONDA_FLOAT32));
  tracer->emission = onda_retain(onda_copy(inputs.emission, ONDA_FLOAT32));
  tracer->kinds = onda_retain(onda_copy(inputs.kinds, ONDA_INT64));
  if (!tracer->materials || (inputs.emission && !tracer->emission) || !tracer->kinds || !check_tables(tracer))
    return NULL;
  if (!(tracer->reflectors = onda_retain(reflectors_of(tracer->materials)))) return NULL;
  spread_probes();
  tracer->source = stand_clear(caster, onda_settle_source(caster->scene, *source));
  tracer->per_metre = (float)per_metre;
  tracer->count = count;
  const OndaScene *scene = caster->scene;
  double size = onda_is_convex(scene) ? 4 * scene->volume / scene->area : mean_distance(caster, tracer->source);
  Placing job = {tracer, listeners, *source, fmax(settings.radius * size, LEAST_RADIUS)};
  return onda_parallel(count, place_listener, &job) ? tracer : NULL;
}

int64_t onda_emission_cell(const OndaTensor *emission, OndaPoint direction) {
  int64_t rows = emission->size[0], columns = emission->size[1];
  double turn = atan2(direction.y, direction.x) / (2 * ONDA_PI) + 1;
  int64_t row = onda_least((int64_t)((direction.z + 1) / 2 * (double)rows), rows - 1);
  return onda_most(row, 0) * columns + (int64_t)(turn * (double)columns) % columns;
}

static void set_lane(OndaLanes *lanes, int lane, OndaPoint point) {
  lanes[0][lane] = (float)point.x;
  lanes[1][lane] = (float)point.y;
  lanes[2][lane] = (float)point.z;
}

// The first directions lie on a Fibonacci spiral, which the seed's draws 0 and 1 shift and turn. Each later draw starts
// the random numbers of one ray.
static void launch(const OndaTracer *tracer, int64_t packet, OndaRays *rays, OndaLegs *legs) {
  const OndaRaySettings *settings = &tracer->settings;
  double shift = share_of(onda_random_bits(settings->seed, 0)), turn = share_of(onda_random_bits(settings->seed, 1));
  *rays = (OndaRays){.reach = (float)(settings->bins + 1) / tracer->per_metre, .margin = (float)tracer->caster->margin};
  *legs = (OndaLegs){0};
  for (int i = 0; i < ONDA_PACKET; i++) {
    int64_t ray = onda_least(packet * ONDA_PACKET + i, settings->rays - 1);
    uint64_t bits = onda_random_bits(settings->seed, ray + 2);
    rays->live[i] = -(ray == packet * ONDA_PACKET + i);
    rays->state[i] = (uint32_t)bits;
    rays->step[i] = (uint32_t)(bits >> 32) | 1;
    set_lane(legs->origin, i, onda_minus(tracer->source, tracer->caster->centre));
    set_lane(legs->direction, i, spiral(ray, settings->rays, shift, turn));
    const OndaTensor *emission = tracer->emission;
    const float *power =
        emission ? onda_row(emission, onda_emission_cell(emission, onda_lane(legs->direction, i))) : NULL;
    for (int b = 0; b < ONDA_BANDS; b++) {
      legs->energy[i][0][b] = power ? power[b] : 1;
      rays->odds[i][b] = 1;
    }
  }
}

// Late reflections are so many that the rain of one packet in eight, weighted up, gives as smooth a decay. The seed's
// draws at negative places choose those packets.
static float rain_weight(const OndaRaySettings *settings, int64_t packet, int64_t bounce) {
  float weight = bounce <= 2 ? 1 : bounce < 16 ? (float)bounce / 2 : 8;
  uint64_t bits = onda_random_bits(settings->seed, -bounce) + (uint64_t)packet * 0x6A09E667F3BCC909U; // sqrt(2) - 1
  return share_of(bits) * weight < 1 ? weight : 0;
}

static void gather(const OndaTracer *tracer, const OndaLegs *legs, OndaArrivals *arrivals, OndaRayVisitor *visitor) {
  const OndaCaster *caster = tracer->caster;
  double share = 4 * ONDA_PI / (double)tracer->settings.rays;
  for (int64_t i = visitor->first; i < visitor->first + visitor->count; i++) {
    const OndaListener *listener = &tracer->listeners[i];
    if (caster->kernels->cross_sphere(legs, &listener->sphere, arrivals)) {
      if (!listener->open) onda_hide_arrivals(caster, listener->sphere.position, arrivals);
      visitor->arrive(visitor, i, legs, arrivals, false, share / listener->volume);
    }
    if (legs->rains && caster->kernels->catch_rain(legs, &listener->sphere, arrivals)) {
      onda_hide_arrivals(caster, listener->sphere.position, arrivals);
      visitor->arrive(visitor, i, legs, arrivals, true, share);
    }
  }
}

static void follow_packet(const OndaTracer *tracer, int64_t packet, OndaRayVisitor *visitor) {
  const OndaRaySettings *settings = &tracer->settings;
  const OndaReflector *reflectors = tracer->reflectors->data;
  const int64_t *kinds = tracer->kinds->data;
  OndaLegs both[2];
  OndaRays rays;
  OndaArrivals arrivals = {0};
  launch(tracer, packet, &rays, both);
  for (int64_t bounce = 0;; bounce++) {
    OndaLegs *legs = &both[bounce % 2], *next = &both[1 - bounce % 2];
    unsigned escaped = onda_end_legs(tracer->caster, &rays, legs, visitor->triangles);
    for (int i = 0; i < ONDA_PACKET; i++) rays.reflectors[i] = reflectors + kinds[rays.surface[i]] - 1;
    visitor->legs(visitor, &rays, legs, bounce, escaped);
    if (bounce > 0) gather(tracer, legs, &arrivals, visitor);
    for (int i = 0; bounce == settings->image_order && i < ONDA_PACKET; i++) rays.unmirrored[i] = -1;
    if (bounce == settings->bounces ||
        !tracer->caster->kernels->reflect_rays(&rays, legs, next, rain_weight(settings, packet, bounce + 1)))
      break;
  }
  if (visitor->finish) visitor->finish(visitor);
}

void onda_follow_rays(const OndaTracer *tracer, int64_t part, OndaRayVisitor *visitor) {
  const OndaRaySettings *settings = &tracer->settings;
  int64_t packets = onda_divide_up(settings->rays, ONDA_PACKET);
  for (int64_t first = part * PACKETS_IN_A_ROW;; first += (int64_t)ONDA_PARTS * PACKETS_IN_A_ROW) {
    for (int64_t i = first; i < first + PACKETS_IN_A_ROW; i++) {
      int64_t packet = settings->first + i * settings->stride;
      if (packet >= packets || onda_interrupt_pending()) return;
      follow_packet(tracer, packet, visitor);
    }
  }
}
