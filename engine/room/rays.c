// Rays are followed a batch at a time, and then each listener gathers from the stored legs in their order. So many
// listeners share the rays, and sums are the same at any number of threads.
//
// Scattered energy reaches a listener by "diffuse rain": Lambert's law, straight from the point of reflection. Specular
// energy is counted by the length of a leg within a ball round the listener.
#include "room/rays.h"

#include "core/random.h"
#include "core/threads.h"
#include "room/place.h"

enum { BATCH_LEGS = 1 << 15, LEAST_BATCH = 16, PROBES = 256, MOST_BOUNCES = 100000 };

static const float FAINTEST = 1e-10F; // of a ray's first energy
static const double NEAR = 0.5;       // metres within which rain is averaged
static const double BALL_RAYS = 600;  // a ball's radius is the mean distance to a wall, times sqrt(this / rays)

// A ray from one reflection to the next. Shares are of the ray's first energy.
typedef struct {
  OndaPoint origin, direction;
  float length, before; // metres: its own, and the ray's up to its origin
  bool specular, rains; // whether balls count `energy`, and whether its origin sends `rain`
  OndaPoint normal;     // at the origin, on the ray's side
  float energy[ONDA_BANDS], rain[ONDA_BANDS];
} Leg;

typedef struct {
  int64_t legs;
  double escaped, unspent;
} Fate;

typedef struct {
  OndaPoint position;
  double radius, volume; // of the ball, and of the part of it that the listener sees
} Listener;

typedef struct {
  const OndaCaster *caster;
  const OndaRaySettings *settings;
  OndaPoint source;
  Listener *listeners;
  int64_t first, count; // the batch, among this call's rays
  Leg *legs;            // [count, bounces + 1]
  Fate *fates;
  double *energy;
} Job;

static double share_of(uint64_t bits, int first, int count) {
  return ((double)(bits >> first & ((1U << count) - 1)) + 0.5) / (double)(1U << count);
}

static OndaPoint spiral(int64_t index, int64_t count, double shift, double turn) {
  double height = 2 * ((double)index + shift) / (double)count - 1;
  return onda_on_sphere(height, 2 * ONDA_PI * fmod(turn + (double)index * (sqrt(5) - 1) / 2, 1));
}

static float total(const float *bands) {
  float sum = 0;
  for (int b = 0; b < ONDA_BANDS; b++) sum += bands[b];
  return sum;
}

static float largest(const float *bands) {
  float most = 0;
  for (int b = 0; b < ONDA_BANDS; b++) most = bands[b] > most ? bands[b] : most;
  return most;
}

// Chooses between the two kinds of reflection for all bands at once. `odds` holds how likely each band was to come
// this way, against their mean. Choosing by that mixture keeps every band's weight under the number of bands, where a
// fixed chance would let weights grow without limit.
static bool scatters(const float *scattering, float *odds, float *energy, double draw) {
  float likely[ONDA_BANDS];
  for (int b = 0; b < ONDA_BANDS; b++) likely[b] = odds[b] * scattering[b];
  float chance = total(likely) / total(odds);
  bool scattered = draw < chance;
  float scale = 1 / (scattered ? chance : 1 - chance), base = scattered ? 0 : scale, slope = scattered ? scale : -scale;
  for (int b = 0; b < ONDA_BANDS; b++) {
    float weight = base + slope * scattering[b];
    odds[b] = odds[b] < FAINTEST ? 0 : odds[b] * weight; // never down to the slow denormal numbers
    energy[b] = energy[b] < FAINTEST * FAINTEST ? 0 : energy[b] * weight;
  }
  return scattered;
}

// Turns a leg that ends on a surface into the next one, and tells whether it was scattered.
static bool reflect(const OndaCaster *caster, Leg *leg, int surface, int64_t bounce, float *odds, uint64_t bits) {
  const OndaMaterial *material = &caster->materials[surface];
  OndaPoint normal = caster->scene->surfaces[surface].normal;
  double slope = onda_inner(normal, leg->direction);
  leg->normal = onda_times(slope > 0 ? -1 : 1, normal);
  // Stopping short on the way in keeps the ray on its side of this surface, and of any other in a corner.
  double short_by = caster->margin / fabs(slope);
  leg->origin = onda_step(leg->origin, 2 * short_by < leg->length ? leg->length - short_by : 0, leg->direction);
  leg->before += leg->length;

  // Late reflections are so many that one in eight, weighted up, gives as smooth a decay.
  float rain_weight = bounce <= 2 ? 1 : bounce < 16 ? (float)bounce / 2 : 8;
  for (int b = 0; b < ONDA_BANDS; b++) {
    leg->energy[b] *= material->reflection[b];
    leg->rain[b] = leg->energy[b] * material->scattering[b] * rain_weight;
  }
  leg->rains = share_of(bits, 52, 12) * rain_weight < 1 && total(leg->rain) > 0;
  if (!scatters(material->scattering, odds, leg->energy, share_of(bits, 32, 20))) {
    leg->direction = onda_bounce(leg->direction, normal);
    return false;
  }
  OndaPoint any = onda_on_sphere(2 * share_of(bits, 0, 16) - 1, 2 * ONDA_PI * share_of(bits, 16, 16));
  leg->direction = onda_unit(onda_step(any, 1 + 1e-6, leg->normal)); // Lambert's law
  return true;
}

static void follow_ray(void *context, int64_t index, int worker) {
  const Job *job = context;
  const OndaRaySettings *settings = job->settings;
  int64_t ray = settings->first + (job->first + index) * settings->stride;
  uint64_t start = onda_random_bits(settings->seed, 0);
  double reach = (double)settings->bins * settings->bin_length;
  Leg leg = {job->source, spiral(ray, settings->rays, share_of(start, 0, 24), share_of(start, 24, 24))};
  float odds[ONDA_BANDS];
  for (int b = 0; b < ONDA_BANDS; b++) leg.energy[b] = odds[b] = 1;
  Fate fate = {0};
  for (bool ever_scattered = false;;) {
    OndaHit hit = onda_first_hit(job->caster, leg.origin, leg.direction, INFINITY);
    leg.length = (float)(hit.surface < 0 ? reach : hit.distance);
    job->legs[index * (settings->bounces + 1) + fate.legs++] = leg;
    if (hit.surface < 0) fate.escaped = total(leg.energy) / ONDA_BANDS;
    if (leg.before + leg.length >= reach || hit.surface < 0 || largest(leg.energy) < FAINTEST) break;
    if (fate.legs > settings->bounces) {
      fate.unspent = largest(leg.energy);
      break;
    }
    uint64_t bits = onda_random_bits(settings->seed, ray * MOST_BOUNCES + fate.legs);
    bool scattered = reflect(job->caster, &leg, hit.surface, fate.legs, odds, bits);
    ever_scattered |= scattered;
    leg.specular = !scattered && (ever_scattered || fate.legs > settings->image_order);
  }
  job->fates[index] = fate;
}

// Moves a listener or a source clear of the surfaces that it touches, by more than Embree's rounding.
static OndaPoint stand_clear(const OndaCaster *caster, OndaPoint settled) {
  const OndaScene *scene = caster->scene;
  for (int i = 0; i < scene->plane_count; i++) {
    double height = onda_height(&scene->planes[i], settled);
    if (fabs(height) < caster->margin)
      settled = onda_step(settled, copysign(caster->margin, height) - height, scene->planes[i].normal);
  }
  return settled;
}

static void size_ball(void *context, int64_t index, int worker) {
  const Job *job = context;
  Listener *listener = &job->listeners[index];
  listener->position = stand_clear(job->caster, onda_settle(job->caster->scene, listener->position, job->source));
  double distances[PROBES], mean = 0;
  for (int i = 0; i < PROBES; i++) {
    OndaHit hit = onda_first_hit(job->caster, listener->position, spiral(i, PROBES, 0.5, 0.1), INFINITY);
    distances[i] = hit.distance;
    mean += hit.surface < 0 ? 0 : hit.distance / PROBES;
  }
  listener->radius = fmax(mean * sqrt(fmin(BALL_RAYS / (double)job->settings->rays, 0.5)), 0.02);
  listener->volume = 1e-12;
  for (int i = 0; i < PROBES; i++)
    listener->volume += 4 * ONDA_PI / 3 / PROBES * pow(fmin(distances[i], listener->radius), 3);
}

static void deposit(const Job *job, double *bins, double length, const float *bands, double weight) {
  double bin = length / job->settings->bin_length;
  if (!(bin < (double)job->settings->bins)) return;
  bins += (int64_t)bin * ONDA_BANDS;
  weight *= 4 * ONDA_PI / (double)job->settings->rays;
  for (int b = 0; b < ONDA_BANDS; b++) bins[b] += weight * bands[b];
}

static void gather_leg(const Job *job, const Listener *listener, const Leg *leg, double *bins) {
  const OndaCaster *caster = job->caster;
  OndaPoint line = onda_minus(listener->position, leg->origin);
  double square = onda_inner(line, line), along = onda_inner(line, leg->direction);
  double inside = listener->radius * listener->radius - (square - along * along);
  if (inside > 0 && leg->specular) {
    double enters = fmax(along - sqrt(inside), 0), leaves = fmin(along + sqrt(inside), leg->length);
    OndaPoint middle = onda_step(leg->origin, (enters + leaves) / 2, leg->direction);
    if (leaves > enters && onda_sees(caster, listener->position, middle, 0))
      deposit(job, bins, leg->before + sqrt(square), leg->energy, (leaves - enters) / listener->volume);
  }
  if (!leg->rains) return;
  double height = onda_inner(line, leg->normal) + caster->margin, distance = sqrt(square);
  if (height < 0 || !onda_sees(caster, listener->position, leg->origin, 0)) return;
  // Lambert's law has no bound near the wall, so there it is replaced by its mean over the disc within NEAR.
  double weight = distance < NEAR ? 2 / (NEAR * (NEAR + height)) : height / (square * distance);
  deposit(job, bins, leg->before + distance, leg->rain, weight / ONDA_PI);
}

static void gather(void *context, int64_t index, int worker) {
  const Job *job = context;
  double *bins = job->energy + index * job->settings->bins * ONDA_BANDS;
  for (int64_t ray = 0; ray < job->count; ray++) {
    const Leg *legs = job->legs + ray * (job->settings->bounces + 1);
    for (int64_t i = 1; i < job->fates[ray].legs; i++) gather_leg(job, &job->listeners[index], &legs[i], bins);
  }
}

static bool check_settings(const OndaRaySettings *settings) {
  if (settings->rays < 1 || settings->rays > INT32_MAX) return onda_fail("rays must be from 1 to %d", INT32_MAX);
  if (settings->bounces < 0 || settings->bounces >= MOST_BOUNCES)
    return onda_fail("bounces must be from 0 to %d", MOST_BOUNCES - 1);
  return (settings->first >= 0 && settings->stride > 0 && settings->bin_length > 0) ||
         onda_fail("first, stride or bin_length is out of range");
}

OndaRayResult onda_trace_rays(const OndaCaster *caster, OndaPoint source, const OndaPoint *listeners, int64_t count,
                              const OndaRaySettings *settings) {
  OndaRayResult result = {0}, failed = {0};
  if (!check_settings(settings)) return failed;
  int64_t batch = onda_most(BATCH_LEGS / (settings->bounces + 1), LEAST_BATCH);
  Job job = {caster, settings, stand_clear(caster, onda_settle_source(caster->scene, source))};
  job.listeners = onda_scratch(count, sizeof *job.listeners);
  job.legs = onda_scratch(batch * (settings->bounces + 1), sizeof *job.legs);
  job.fates = onda_scratch(batch, sizeof *job.fates);
  result.energy = onda_zeros(ONDA_FLOAT64, ONDA_SHAPE(count, settings->bins, ONDA_BANDS));
  if (!job.listeners || !job.legs || !job.fates || !result.energy) return failed;
  job.energy = result.energy->data;
  for (int64_t i = 0; i < count; i++) job.listeners[i].position = listeners[i];
  if (!onda_parallel(count, size_ball, &job)) return failed;

  for (int64_t own = onda_divide_up(settings->rays - settings->first, settings->stride); job.first < own;
       job.first += batch) {
    job.count = onda_least(batch, own - job.first);
    if (!onda_parallel(job.count, follow_ray, &job) || !onda_parallel(count, gather, &job)) return failed;
    for (int64_t i = 0; i < job.count; i++) {
      result.escaped += job.fates[i].escaped / (double)settings->rays;
      result.unspent += job.fates[i].unspent / (double)settings->rays;
    }
  }
  return result;
}
