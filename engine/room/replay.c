// The gradients of the rays' energy, by following the same seeded rays again (path replay: Vicini, Speierer and Jakob
// 2021). Only the legs of the packet in hand are kept, so memory does not grow with the rays.
//
// A deposit is the product of the source's power and a factor from each reflection on its way, and a ray's course
// depends on none of them. So its gradient by the logarithm of a factor is the deposit itself, and one sweep from a
// ray's end to its start gives them all. Those gradients are exact for the given seed, and so are those by the
// listeners and by the width of a bin, except that visibility has none.
//
// A ray's course does depend on the source and on the surfaces, and chaotically. So these are differentiated in the
// space of paths instead: each point of scattering stays at its place on its triangle, and the mirrored connections
// between those points stretch and turn. That estimates the gradient of the expected energy. It leaves out visibility,
// the borders between materials that a mirrored connection crosses, the tilt of surfaces, and directions of arrival.
#include "room/array.h"
#include "room/tracer.h"

#include "core/threads.h"
#include "ops/ops.h"

static const double GRAZING = 0.02; // a cosine: dividing by smaller ones would add more noise than it removes bias

// One ray's leg, and the loss's gradient by the logarithm of what it deposits.
typedef struct {
  bool live, scattered; // at its origin
  int triangle;         // at its end
  int64_t material;     // at its end
  float crossing[ONDA_BANDS], rain[ONDA_BANDS];

  // A connection runs from the source or a point of scattering, by way of mirrors, to the next such point or a
  // listener.
  OndaPoint origin, direction, normal;
  double before;                   // metres from the source to the leg's origin
  int mirrors;                     // since its connection's start
  OndaPoint axes[3];               // the room's, as those mirrors show them
  double crossing_time, rain_time; // gradients by the length of the way
  double turning[ONDA_BANDS];      // `crossing` over the length of each one's connection
  OndaPoint rain_pull;             // the gradient by the leg's origin, for the rain's last stretch
} Leg;

// Gradients by logarithms: of reflection, of scattering, and of one less scattering.
typedef struct {
  double reflection[ONDA_BANDS], scattering[ONDA_BANDS], mirroring[ONDA_BANDS];
} ByMaterial;

typedef struct {
  OndaRayVisitor visitor;
  const OndaTracer *tracer;
  const OndaTensor *grad;
  OndaArray legs; // [bounces, ONDA_PACKET]
  bool moves, failed;
  ByMaterial *materials;
  double *emission, per_metre;
  OndaPoint source, *listeners, *vertices; // `vertices` may be NULL
} Part;

static Leg *latest_legs(const Part *part) { return (Leg *)part->legs.items + part->legs.count - ONDA_PACKET; }

static void note_legs(OndaRayVisitor *visitor, const OndaRays *rays, const OndaLegs *legs, int64_t bounce,
                      unsigned escaped) {
  Part *part = (Part *)visitor;
  part->failed = part->failed || !onda_array_add(&part->legs, ONDA_PACKET, sizeof(Leg));
  for (int i = 0; !part->failed && i < ONDA_PACKET; i++) {
    Leg *leg = latest_legs(part) + i;
    leg->live = rays->live[i];
    if (!leg->live) continue;
    *leg = (Leg){true,
                 legs->scattered[i],
                 rays->triangle[i],
                 rays->reflectors[i] - (const OndaReflector *)part->tracer->reflectors->data,
                 .origin = onda_lane(legs->origin, i),
                 onda_lane(legs->direction, i),
                 onda_lane(legs->normal, i),
                 legs->before[i]};
    if (!part->moves) continue;
    bool starts = bounce == 0 || leg->scattered;
    leg->mirrors = starts ? 0 : leg[-ONDA_PACKET].mirrors + 1;
    for (int k = 0; k < 3; k++)
      leg->axes[k] = starts ? (OndaPoint){k == 0, k == 1, k == 2} : onda_bounce(leg[-ONDA_PACKET].axes[k], leg->normal);
  }
}

static const Leg *start_of(const Leg *leg) { return leg - (int64_t)leg->mirrors * ONDA_PACKET; }

// The gradient of weights . moments(u) by the direction u. See `onda_moments_of`.
static OndaPoint moments_gradient(const double weights[ONDA_MOMENTS], OndaPoint u) {
  const double *w = weights, root = sqrt(3);
  return (OndaPoint){w[2] + root * (w[3] * u.y + w[6] * u.z + w[7] * u.x),
                     w[0] + root * (w[3] * u.x + w[4] * u.z - w[7] * u.y),
                     w[1] + root * (w[4] * u.y + w[6] * u.x) + 3 * w[5] * u.z};
}

// What the loss makes of one arrival with a weight of 1.
typedef struct {
  double bands[ONDA_BANDS], total;
  double later;      // its gradient by the arrival's place among the bins
  OndaPoint turning; // and by its direction
} Worth;

static Worth worth_of(const Part *part, int64_t listener, const float *energy, OndaPoint toward, float place) {
  const OndaTensor *grad = part->grad;
  int64_t bin = (int64_t)place, columns = grad->size[2];
  const double *row = onda_row(grad, listener * grad->size[1] + bin);
  double share = place - (float)bin, mixed[ONDA_BANDS + ONDA_MOMENTS] = {0}, step[ONDA_BANDS + ONDA_MOMENTS] = {0};
  for (int64_t c = 0; c < columns; c++) {
    step[c] = (bin + 1 < grad->size[1] ? row[columns + c] : 0) - row[c];
    mixed[c] = row[c] + share * step[c];
  }
  double aimed = 0, aimed_step = 0, sum = 0;
  float moments[ONDA_MOMENTS];
  onda_moments_of((float)toward.x, (float)toward.y, (float)toward.z, moments);
  for (int64_t c = ONDA_BANDS; c < columns; c++) {
    aimed += mixed[c] * moments[c - ONDA_BANDS];
    aimed_step += step[c] * moments[c - ONDA_BANDS];
  }
  Worth worth = {0};
  for (int b = 0; b < ONDA_BANDS; b++) {
    worth.total += worth.bands[b] = energy[b] * (mixed[b] + aimed);
    worth.later += place > 0 ? energy[b] * (step[b] + aimed_step) : 0;
    sum += energy[b];
  }
  if (columns > ONDA_BANDS) worth.turning = onda_times(sum, moments_gradient(mixed + ONDA_BANDS, toward));
  return worth;
}

// The gradient of the rain's weight by the listener's position, which is `line` from the point of scattering.
static OndaPoint rain_slope(OndaPoint line, OndaPoint normal, double weight) {
  double distance = onda_length(line), square = distance * distance;
  if (distance < ONDA_NEAR) return onda_times(-weight / (ONDA_NEAR + onda_inner(line, normal)), normal);
  return onda_step(onda_times(1 / (ONDA_PI * square * distance), normal), -3 * weight / square, line);
}

static void note_arrivals(OndaRayVisitor *visitor, int64_t index, const OndaLegs *legs, const OndaArrivals *arrivals,
                          bool rain, double scale) {
  Part *part = (Part *)visitor;
  const OndaListener *listener = &part->tracer->listeners[index];
  const float *at = listener->sphere.position, per_metre = part->tracer->per_metre;
  for (int i = 0; !part->failed && i < ONDA_PACKET; i++) {
    float place = onda_place_in_bins(arrivals->length[i], per_metre);
    if (!arrivals->found[i] || !(place < (float)part->grad->size[1])) continue;
    Leg *leg = latest_legs(part) + i;
    OndaPoint centre = {at[0], at[1], at[2]}, line = onda_minus(centre, leg->origin);
    OndaPoint toward = onda_lane(arrivals->toward, i);
    Worth worth = worth_of(part, index, legs->energy[i][rain], toward, place);
    double weight = scale * arrivals->weight[i], time = weight * worth.later * per_metre;
    double distance = fmax(onda_length(line), 1e-9), radius = listener->sphere.radius;
    part->per_metre += weight * worth.later * arrivals->length[i];
    OndaPoint pull = onda_times(time / distance, line);
    if (rain) {
      OndaPoint across = onda_step(worth.turning, -onda_inner(worth.turning, toward), toward);
      pull = onda_step(pull, scale * worth.total, rain_slope(line, leg->normal, arrivals->weight[i]));
      leg->rain_pull = onda_minus(leg->rain_pull, pull);
      leg->rain_time += time;
      pull = onda_step(pull, -weight / distance, across);
    } else {
      OndaPoint aside = onda_minus(onda_lane(arrivals->from, i), centre);
      pull = onda_step(pull, scale * worth.total * 2 * arrivals->chord[i] / (radius * radius), aside);
      pull = onda_step(pull, -weight * worth.total, listener->growth);
      leg->crossing_time += time;
    }
    part->listeners[index] = onda_step(part->listeners[index], 1, pull);
    for (int b = 0; b < ONDA_BANDS; b++) {
      (rain ? leg->rain : leg->crossing)[b] += (float)(weight * worth.bands[b]);
      leg->turning[b] += rain ? 0 : weight * worth.bands[b] / fmax(arrivals->length[i] - start_of(leg)->before, radius);
    }
  }
}

static double total_of(const double bands[ONDA_BANDS]) {
  double total = 0;
  for (int b = 0; b < ONDA_BANDS; b++) total += bands[b];
  return total;
}

// Hands a point's gradient to the corners of its triangle, with `spread`, the gradient by the logarithm of the area.
static void move_triangle(const Part *part, int triangle, OndaPoint point, OndaPoint pull, double spread) {
  if (!part->vertices || triangle < 0) return;
  const OndaCaster *caster = part->tracer->caster;
  const int64_t *corners = onda_row(caster->corners, triangle);
  OndaPoint places[3];
  for (int k = 0; k < 3; k++) places[k] = onda_minus(caster->scene->vertices[corners[k] - 1], caster->centre);
  OndaPoint span = onda_outer(onda_minus(places[1], places[0]), onda_minus(places[2], places[0]));
  for (int k = 0; k < 3 && onda_inner(span, span) > 0; k++) {
    OndaPoint opposite = onda_minus(places[(k + 2) % 3], places[(k + 1) % 3]);
    OndaPoint slope = onda_times(1 / onda_inner(span, span), onda_outer(span, opposite)); // of the corner's share
    double share = onda_inner(slope, onda_minus(point, places[(k + 1) % 3]));
    OndaPoint *to = &part->vertices[corners[k] - 1];
    *to = onda_step(onda_step(*to, share, pull), spread, slope);
  }
}

// The gradient by the direction in which a ray leaves the source, from differences between neighbouring cells.
static OndaPoint emission_slope(const OndaTensor *emission, OndaPoint u, const double by_log[ONDA_BANDS]) {
  int64_t rows = emission->size[0], columns = emission->size[1], cell = onda_emission_cell(emission, u);
  int64_t row = cell / columns, low = onda_most(row - 1, 0), high = onda_least(row + 1, rows - 1),
          column = cell % columns;
  const float *own = onda_row(emission, cell), *below = onda_row(emission, low * columns + column);
  const float *above = onda_row(emission, high * columns + column);
  const float *behind = onda_row(emission, row * columns + (column + columns - 1) % columns);
  const float *ahead = onda_row(emission, row * columns + (column + 1) % columns);
  double up = 0, round = 0, middle = (2 * (double)row + 1) / (double)rows - 1;
  for (int b = 0; b < ONDA_BANDS && high > low; b++) {
    up += by_log[b] * (above[b] - below[b]) / own[b] * (double)rows / (double)(2 * (high - low));
    round += by_log[b] * (ahead[b] - behind[b]) / own[b] * (double)columns / (4 * ONDA_PI * (1 - middle * middle));
  }
  return onda_step((OndaPoint){-round * u.y, round * u.x, up}, -up * u.z, u);
}

// What the connections that have not met their start yet ask of it, going back along a ray.
typedef struct {
  OndaPoint pull; // the gradient by the unfolded vector from their start to their ends
  double time;    // the gradient by the length of the whole way so far
} Connections;

static OndaPoint over_cosine(OndaPoint normal, OndaPoint direction) {
  double cosine = onda_inner(normal, direction);
  return onda_times(1 / copysign(fmax(fabs(cosine), GRAZING), cosine), normal);
}

// The gradient by the unfolded vector of a connection that ends on a leg, or at the surface with the normal `end`. Its
// weight is the source's pattern or the cosine at its start, times the cosine at its end, over its squared length.
// `turning` is the gradient by the logarithm of that weight, over the length.
static OndaPoint pull_of(const Part *part, const Leg *leg, const double *turning, double time, const OndaPoint *end) {
  const Leg *start = start_of(leg);
  const OndaTensor *emission = part->tracer->emission;
  double total = total_of(turning);
  OndaPoint pull = onda_times(time - (2 + start->scattered + (end != NULL)) * total, leg->direction), leaving = {0};
  if (start->scattered) leaving = onda_times(total, over_cosine(start->normal, start->direction));
  if (!start->scattered && emission) leaving = emission_slope(emission, start->direction, turning);
  pull =
      onda_step(onda_step(onda_step(pull, leaving.x, leg->axes[0]), leaving.y, leg->axes[1]), leaving.z, leg->axes[2]);
  return end ? onda_step(pull, total, over_cosine(*end, leg->direction)) : pull;
}

// Passes back along a leg, and through the reflection at its origin. `ended` is the gradient by the log weight of the
// connection that ends there: the rain's, and if the ray was scattered that of all the rest.
static void pass_leg(const Part *part, Connections *open, const Leg *leg, const double *ended) {
  const Leg *earlier = leg - ONDA_PACKET;
  open->pull = onda_step(open->pull, 1, pull_of(part, leg, leg->turning, leg->crossing_time, NULL));
  open->time += leg->crossing_time;
  double time = leg->rain_time + (leg->scattered ? open->time : 0), turning[ONDA_BANDS];
  OndaPoint kept = leg->scattered ? (OndaPoint){0} : onda_bounce(open->pull, leg->normal);
  for (int b = 0; b < ONDA_BANDS; b++) turning[b] = ended[b] / fmax(leg->before - start_of(earlier)->before, 1e-3);
  OndaPoint before = onda_step(kept, 1, pull_of(part, earlier, turning, time, &leg->normal));
  OndaPoint moved = onda_step(leg->rain_pull, 1, onda_minus(before, open->pull));
  move_triangle(part, earlier->triangle, leg->origin, moved, total_of(ended));
  *open = (Connections){before, open->time + leg->rain_time};
}

static void sweep_ray(Part *part, const Leg *first, int64_t count) {
  Connections open = {0};
  double rest[ONDA_BANDS] = {0}; // of all that the ray deposits from here on
  for (const Leg *leg = first + (count - 1) * ONDA_PACKET; leg > first; leg -= ONDA_PACKET) {
    if (!leg->live) continue;
    ByMaterial *by = &part->materials[leg[-ONDA_PACKET].material];
    double ended[ONDA_BANDS];
    for (int b = 0; b < ONDA_BANDS; b++) {
      rest[b] += leg->crossing[b];
      ended[b] = leg->rain[b] + (leg->scattered ? rest[b] : 0);
      by->scattering[b] += ended[b];
      by->mirroring[b] += leg->scattered ? 0 : rest[b];
      by->reflection[b] += rest[b] += leg->rain[b];
    }
    if (part->moves) pass_leg(part, &open, leg, ended);
  }
  if (part->tracer->emission) {
    int64_t cell = onda_emission_cell(part->tracer->emission, first->direction);
    for (int b = 0; b < ONDA_BANDS; b++) part->emission[cell * ONDA_BANDS + b] += rest[b];
  }
  part->source = onda_minus(part->source, open.pull);
}

static void sweep_packet(OndaRayVisitor *visitor) {
  Part *part = (Part *)visitor;
  const Leg *legs = part->legs.items;
  for (int i = 0; !part->failed && i < ONDA_PACKET; i++)
    if (legs[i].live) sweep_ray(part, legs + i, part->legs.count / ONDA_PACKET);
  part->legs.count = 0;
}

static void replay_part(void *context, int64_t index, int worker) {
  Part *part = (Part *)context + index;
  onda_follow_rays(part->tracer, index, &part->visitor);
  onda_free(part->legs.items);
}

static OndaTensor *by_parts(int64_t rows, int64_t columns) {
  return onda_zeros(ONDA_FLOAT64, ONDA_SHAPE(ONDA_PARTS, rows, columns));
}

static OndaTensor *joined(OndaTensor *parts) { return onda_sum(parts, ONDA_SHAPE(1), false); }

// From gradients by logarithms [M, 3, bands] to those by reflection and scattering [M, 2, bands].
static OndaTensor *by_shares(OndaTensor *by_logs, OndaTensor *materials) {
  OndaTensor *scattering = onda_select(materials, 2, 2);
  OndaTensor *by_scattering =
      onda_sub(onda_div_or_zero(onda_select(by_logs, 2, 2), scattering),
               onda_div_or_zero(onda_select(by_logs, 2, 3), onda_sub(onda_number(1), scattering)));
  return onda_stack(
      ONDA_LIST(onda_div_or_zero(onda_select(by_logs, 2, 1), onda_select(materials, 2, 1)), by_scattering), 2);
}

bool onda_replay_rays(OndaNode *node, OndaTensor *grad, OndaTensor **grads) {
  const OndaTracer *tracer = node->resource;
  bool shaped = onda_needs(node, ONDA_BY_VERTICES), moves = shaped || onda_needs(node, ONDA_BY_SOURCE);
  OndaTensor *materials = by_parts(3 * tracer->materials->size[0], ONDA_BANDS), *listeners = by_parts(tracer->count, 3);
  OndaTensor *emission = by_parts(tracer->emission ? onda_numel(tracer->emission) : 0, 1);
  OndaTensor *vertices = by_parts(shaped ? tracer->caster->scene->vertex_count : 0, 3);
  OndaTensor *source = onda_zeros(ONDA_FLOAT64, ONDA_SHAPE(3)), *per_metre = onda_zeros(ONDA_FLOAT64, ONDA_SCALAR);
  Part *parts = onda_scratch(ONDA_PARTS, sizeof *parts);
  grad = onda_dense(grad, ONDA_FLOAT64);
  if (!materials || !listeners || !emission || !vertices || !source || !per_metre || !parts || !grad) return false;
  for (int i = 0; i < ONDA_PARTS; i++)
    parts[i] = (Part){{0, tracer->count, note_legs, note_arrivals, sweep_packet, shaped},
                      tracer,
                      grad,
                      .moves = moves,
                      .materials = onda_block(materials, 1, i),
                      onda_block(emission, 1, i),
                      .listeners = onda_block(listeners, 1, i),
                      shaped ? onda_block(vertices, 1, i) : NULL};
  if (!onda_parallel(ONDA_PARTS, replay_part, parts) || onda_interrupt_pending()) return onda_fail("interrupted");
  for (int i = 0; i < ONDA_PARTS; i++) {
    if (parts[i].failed) return onda_fail("out of memory");
    *(OndaPoint *)source->data = onda_step(*(OndaPoint *)source->data, 1, parts[i].source);
    *(double *)per_metre->data += parts[i].per_metre;
  }
  grads[ONDA_BY_MATERIALS] =
      by_shares(onda_reshape(joined(materials), ONDA_SHAPE(-1, 3, ONDA_BANDS)), tracer->materials);
  if (tracer->emission)
    grads[ONDA_BY_EMISSION] =
        onda_div_or_zero(onda_reshape(joined(emission), tracer->emission->shape), tracer->emission);
  grads[ONDA_BY_SOURCE] = source;
  grads[ONDA_BY_LISTENERS] = joined(listeners);
  grads[ONDA_BY_PER_METRE] = onda_reshape(per_metre, node->inputs[ONDA_BY_PER_METRE].shape);
  grads[ONDA_BY_VERTICES] = joined(vertices);
  return true;
}
