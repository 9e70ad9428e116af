// Onda inside a C program: the host has a dry and a filtered signal, and a Lua loop finds the filter.
//
//   cc embed.c $(pkg-config --cflags --libs onda) -o embed && ./embed
#include <onda.h>
#include <stdio.h>

enum { SAMPLES = 2000, TAPS = 3 };

static const char *const fit = "filter = onda.nn.parameter(onda.zeros(3))\n"
                               "local optimizer = onda.optim.Adam({ filter }, { lr = 0.05 })\n"
                               "for step = 1, 300 do\n"
                               "  optimizer:zero_grad()\n"
                               "  local guess = onda.signal.fftconvolve(dry, filter):resize(#wet)\n"
                               "  local loss = (guess - wet):square():mean()\n"
                               "  loss:backward()\n"
                               "  optimizer:step()\n"
                               "end\n";

int main(void) {
  const float truth[TAPS] = {0.5F, -0.25F, 0.125F};
  static float dry[SAMPLES], wet[SAMPLES], found[TAPS];
  for (int i = 0; i < SAMPLES; i++) {
    dry[i] = (float)(i * i % 211) / 105 - 1;
    for (int k = 0; k < TAPS && k <= i; k++) wet[i] += truth[k] * dry[i - k];
  }

  const int64_t shape[] = {SAMPLES};
  OndaEngine *engine = onda_engine_new();
  bool ok = engine && onda_engine_set(engine, "dry", dry, 1, shape) && onda_engine_set(engine, "wet", wet, 1, shape) &&
            onda_engine_run(engine, fit) && onda_engine_get(engine, "filter", found, TAPS) == TAPS;
  if (ok)
    printf("%.3f %.3f %.3f\n", found[0], found[1], found[2]);
  else
    fprintf(stderr, "%s\n", onda_error());
  onda_engine_free(engine);
  return !ok;
}
