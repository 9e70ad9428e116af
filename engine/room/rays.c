// Rays are followed in packets, and many listeners gather from each leg while it is in the cache. The packets fall into
// a fixed number of parts with sums of their own, so the total is the same at any number of threads.
//
// Scattered energy reaches a listener by "diffuse rain": Lambert's law, straight from the point of reflection. Specular
// energy is counted by the length of a leg within a ball round the listener.
#include "room/rays.h"

#include "core/random.h"
#include "core/threads.h"
#include "room/place.h"

#include <string.h>

enum { PARTS = 16, MOST_SUMS = 1 << 23, PROBES = 256, MOST_BOUNCES = 100000 };

static const double BALL_RAYS = 600; // a ball's radius is the mean distance to a wall, times sqrt(this / rays)

typedef struct {
  double escaped, unspent;
} Fate;

typedef struct {
  OndaBall ball;
  double volume; // of the part of the ball that its centre sees
  bool open;     // whether that is all of it
} Listener;

typedef struct {
  const OndaCaster *caster;
  const OndaRaySettings *settings;
  OndaPoint source;
  const OndaPoint *positions;
  Listener *listeners;
  int64_t first, count; // the listeners that gather now; where the sums of all would be too many, they take turns
  Fate fates[PARTS];
  double *sums; // [PARTS, count, bins, ONDA_BANDS]
} Job;

static double share_of(uint64_t bits) { return (double)(bits >> 11) * 0x1p-53; }

static OndaPoint spiral(int64_t index, int64_t count, double shift, double turn) {
  double height = 2 * ((double)index + shift) / (double)count - 1;
  return onda_on_sphere(height, 2 * ONDA_PI * fmod(turn + (double)index * (sqrt(5) - 1) / 2, 1));
}

static void set_lane(OndaLanes *lanes, int lane, OndaPoint point) {
  lanes[0][lane] = (float)point.x;
  lanes[1][lane] = (float)point.y;
  lanes[2][lane] = (float)point.z;
}

// A seed's draws 0 and 1 turn the spiral of first directions, the later ones start each ray's own, and the negative
// ones choose which packets rain.
static void launch(const Job *job, int64_t packet, OndaRays *rays, OndaLegs *legs) {
  const OndaRaySettings *settings = job->settings;
  double shift = share_of(onda_random_bits(settings->seed, 0)), turn = share_of(onda_random_bits(settings->seed, 1));
  *rays =
      (OndaRays){.reach = (float)((double)settings->bins * settings->bin_length), .margin = (float)job->caster->margin};
  *legs = (OndaLegs){0};
  for (int i = 0; i < ONDA_PACKET; i++) {
    int64_t ray = onda_least(packet * ONDA_PACKET + i, settings->rays - 1);
    uint64_t bits = onda_random_bits(settings->seed, ray + 2);
    rays->live[i] = -(ray == packet * ONDA_PACKET + i);
    rays->state[i] = (uint32_t)bits;
    rays->step[i] = (uint32_t)(bits >> 32) | 1;
    set_lane(legs->origin, i, onda_minus(job->source, job->caster->centre));
    set_lane(legs->direction, i, spiral(ray, settings->rays, shift, turn));
    for (int b = 0; b < ONDA_BANDS; b++) rays->energy[b][i] = rays->odds[b][i] = 1;
  }
}

// Late reflections are so many that those of one packet in eight, weighted up, give as smooth a decay.
static float rain_weight(const OndaRaySettings *settings, int64_t packet, int64_t bounce) {
  float weight = bounce <= 2 ? 1 : bounce < 16 ? (float)bounce / 2 : 8;
  uint64_t bits = onda_random_bits(settings->seed, -bounce) + (uint64_t)packet * 0x6A09E667F3BCC909U; // sqrt(2) - 1
  return share_of(bits) * weight < 1 ? weight : 0;
}

static void count_losses(const OndaRays *rays, const OndaLegs *legs, unsigned escaped, bool last, Fate *fate) {
  for (int i = 0; i < ONDA_PACKET; i++) {
    bool unspent = last && rays->live[i] && legs->before[i] + legs->length[i] < rays->reach;
    float most = 0;
    for (int b = 0; b < ONDA_BANDS; b++) {
      most = fmaxf(most, rays->energy[b][i]);
      fate->escaped += escaped >> i & 1 ? rays->energy[b][i] / ONDA_BANDS : 0;
    }
    fate->unspent += unspent ? most : 0;
  }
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
  const OndaCaster *caster = job->caster;
  OndaPoint position = stand_clear(caster, onda_settle(caster->scene, job->positions[index], job->source));
  double distances[PROBES], mean = 0, volume = 1e-12;
  for (int i = 0; i < PROBES; i++) {
    OndaHit hit = onda_first_hit(caster, position, spiral(i, PROBES, 0.5, 0.1), INFINITY);
    distances[i] = hit.distance;
    mean += hit.surface < 0 ? 0 : hit.distance / PROBES;
  }
  double radius = fmax(mean * sqrt(fmin(BALL_RAYS / (double)job->settings->rays, 0.5)), 0.02);
  for (int i = 0; i < PROBES; i++) volume += 4 * ONDA_PI / 3 / PROBES * pow(fmin(distances[i], radius), 3);
  OndaPoint local = onda_minus(position, caster->centre);
  job->listeners[index] =
      (Listener){{{(float)local.x, (float)local.y, (float)local.z}, (float)radius, (float)caster->margin},
                 volume,
                 onda_nearest_surface(caster->scene, position).distance > radius};
}

static void gather(const Job *job, const OndaLegs *legs, OndaArrivals *arrivals, double *bins) {
  const OndaKernels *kernels = job->caster->kernels;
  int64_t count = job->settings->bins;
  float per_metre = (float)(1 / job->settings->bin_length);
  double share = 4 * ONDA_PI / (double)job->settings->rays;
  for (int64_t i = 0; i < job->count; i++, bins += count * ONDA_BANDS) {
    const Listener *listener = &job->listeners[job->first + i];
    if (kernels->cross_ball(legs, &listener->ball, arrivals)) {
      if (!listener->open) onda_hide_arrivals(job->caster, listener->ball.position, arrivals);
      kernels->deposit(bins, count, per_metre, arrivals, legs, false, share / listener->volume);
    }
    if (legs->rains && kernels->catch_rain(legs, &listener->ball, arrivals)) {
      onda_hide_arrivals(job->caster, listener->ball.position, arrivals);
      kernels->deposit(bins, count, per_metre, arrivals, legs, true, share);
    }
  }
}

static void follow_packet(const Job *job, int64_t packet, double *sums, Fate *fate) {
  const OndaRaySettings *settings = job->settings;
  OndaLegs both[2];
  OndaRays rays;
  OndaArrivals arrivals = {0};
  launch(job, packet, &rays, both);
  for (int64_t bounce = 0;; bounce++) {
    OndaLegs *legs = &both[bounce % 2], *next = &both[1 - bounce % 2];
    unsigned escaped = onda_end_legs(job->caster, &rays, legs);
    bool last = bounce == settings->bounces;
    if (bounce > 0) gather(job, legs, &arrivals, sums);
    if (escaped || last) count_losses(&rays, legs, escaped, last, fate);
    for (int i = 0; bounce == settings->image_order && i < ONDA_PACKET; i++) rays.unmirrored[i] = -1;
    if (last || !job->caster->kernels->reflect_rays(&rays, legs, next, rain_weight(settings, packet, bounce + 1)))
      return;
  }
}

static void follow_part(void *context, int64_t part, int worker) {
  Job *job = context;
  const OndaRaySettings *settings = job->settings;
  int64_t size = job->count * settings->bins * ONDA_BANDS, packets = onda_divide_up(settings->rays, ONDA_PACKET);
  double *sums = memset(job->sums + part * size, 0, (size_t)size * sizeof(double));
  Fate fate = {0};
  for (int64_t packet = settings->first + part * settings->stride; packet < packets && !onda_interrupt_pending();
       packet += PARTS * settings->stride)
    follow_packet(job, packet, sums, &fate);
  job->fates[part] = fate;
}

static bool check_settings(const OndaRaySettings *settings) {
  if (settings->rays < 1 || settings->rays > INT32_MAX) return onda_fail("rays must be from 1 to %d", INT32_MAX);
  if (settings->bounces < 0 || settings->bounces >= MOST_BOUNCES)
    return onda_fail("bounces must be from 0 to %d", MOST_BOUNCES - 1);
  return (settings->first >= 0 && settings->first <= INT32_MAX && settings->stride > 0 &&
          settings->stride <= INT32_MAX && settings->bin_length > 0) ||
         onda_fail("first, stride or bin_length is out of range");
}

OndaRayResult onda_trace_rays(const OndaCaster *caster, OndaPoint source, const OndaPoint *listeners, int64_t count,
                              const OndaRaySettings *settings) {
  OndaRayResult result = {0}, failed = {0};
  if (!check_settings(settings)) return failed;
  Job job = {caster, settings, stand_clear(caster, onda_settle_source(caster->scene, source)), listeners};
  job.listeners = onda_scratch(count, sizeof *job.listeners);
  result.energy = onda_zeros(ONDA_FLOAT64, ONDA_SHAPE(count, settings->bins, ONDA_BANDS));
  if (!job.listeners || !result.energy || !onda_parallel(count, size_ball, &job)) return failed;
  int64_t each = settings->bins * ONDA_BANDS, turn = onda_least(MOST_SUMS / (PARTS * each + 1) + 1, count);
  if (!(job.sums = onda_scratch(PARTS * turn * each, sizeof(double)))) return failed;
  for (; job.first < count; job.first += turn) {
    job.count = onda_least(turn, count - job.first);
    if (!onda_parallel(PARTS, follow_part, &job)) return failed;
    double *total = onda_at(result.energy, job.first * each);
    for (int64_t part = 0, size = job.count * each; part < PARTS; part++)
      for (int64_t i = 0; i < size; i++) total[i] += job.sums[part * size + i];
  }
  if (onda_interrupt_pending()) { // a part may have stopped early
    onda_set_error("interrupted");
    return failed;
  }
  for (int part = 0; part < PARTS; part++) {
    result.escaped += job.fates[part].escaped / (double)settings->rays;
    result.unspent += job.fates[part].unspent / (double)settings->rays;
  }
  return result;
}
