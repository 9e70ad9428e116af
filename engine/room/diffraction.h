// Sound that goes from a source to a listener by way of one edge, by the Uniform Theory of Diffraction
// (Kouyoumjian and Pathak 1974).
#pragma once

#include "room/caster.h"

// Each of the theory's four terms is a minimum-phase filter with a sign, so each is an arrival of its own.
typedef struct {
  double length;            // metres
  OndaPoint arrival;        // from the listener towards the edge
  double gains[ONDA_BANDS]; // of pressure, all of one sign; the direct sound has 1 at 1 m
} OndaDiffracted;

// For each listener, a float64 tensor with an OndaDiffracted in each row. `wavenumbers` has one a band, in radians a
// metre. The open scope owns the result.
OndaTensor **onda_diffract(const OndaCaster *caster, OndaPoint source, const OndaPoint *listeners, int64_t count,
                           const double *wavenumbers);
