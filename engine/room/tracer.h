// Following seeded rays, which rays.c does to add up their energy, and replay.c does again for its gradients.
#pragma once

#include "autograd/autograd.h"
#include "room/rays.h"

// The packets fall into this many parts with sums of their own, so totals are the same at any number of threads.
enum { ONDA_PARTS = 16 };

typedef struct {
  OndaSphere sphere;
  double volume;    // the sphere's weight, integrated over the part that its centre sees
  OndaPoint growth; // the gradient of that volume's logarithm by the centre
  bool open;        // whether the centre sees all of the sphere
} OndaListener;

typedef struct {
  OndaObject object;
  OndaCaster *caster;
  OndaRaySettings settings;
  OndaTensor *materials, *emission, *kinds; // private copies, in float32 and int64
  OndaTensor *reflectors;                   // the bytes of an OndaReflector for each material
  OndaPoint source;
  float per_metre;
  int64_t count;
  OndaListener listeners[];
} OndaTracer;

// The open scope owns the result.
OndaTracer *onda_tracer(OndaCaster *caster, OndaRayInputs inputs, OndaRaySettings settings);

typedef struct OndaRayVisitor {
  int64_t first, count; // the listeners that gather
  // A packet has found where its legs end. `escaped` has a bit for each live ray that met nothing.
  void (*legs)(struct OndaRayVisitor *visitor, const OndaRays *rays, const OndaLegs *legs, int64_t bounce,
               unsigned escaped);
  // Those legs, or with `rain` their origins, reach a listener. `scale` times an arrival's weight is its energy's
  // share.
  void (*arrive)(struct OndaRayVisitor *visitor, int64_t listener, const OndaLegs *legs, const OndaArrivals *arrivals,
                 bool rain, double scale);
  void (*finish)(struct OndaRayVisitor *visitor); // the packet has ended; may be NULL
  bool triangles; // whether it reads the rays' triangles, which are -1 where rounding has lost one
} OndaRayVisitor;

// Follows one part's packets. It is safe on any thread, and ends early when interrupted.
void onda_follow_rays(const OndaTracer *tracer, int64_t part, OndaRayVisitor *visitor);

// The cell of the emission that a direction lies in.
int64_t onda_emission_cell(const OndaTensor *emission, OndaPoint direction);

// replay.c: the rule of a node whose resource is a tracer, and whose inputs are these.
enum { ONDA_BY_MATERIALS, ONDA_BY_EMISSION, ONDA_BY_SOURCE, ONDA_BY_LISTENERS, ONDA_BY_PER_METRE, ONDA_BY_VERTICES };
bool onda_replay_rays(OndaNode *node, OndaTensor *grad, OndaTensor **grads);
