// Prints what the machine can do with a number of threads: a loop of pure multiply-adds, and reading main memory.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#if defined(__AVX512F__)
enum { BYTES = 64 };
#elif defined(__AVX2__)
enum { BYTES = 32 };
#else
enum { BYTES = 16 };
#endif
enum { CHAINS = 12, STEPS = 20000000, MEMORY = 1 << 28, MOST_THREADS = 256, ROUNDS = 5 };

typedef float vec __attribute__((vector_size(BYTES)));

static void *multiply(void *memory) {
  vec sums[CHAINS], *data = memory, scale = data[0], shift = data[1];
  memcpy(sums, data, sizeof sums);
  for (int step = 0; step < STEPS; step++) {
#pragma GCC unroll 12
    for (int i = 0; i < CHAINS; i++) sums[i] = sums[i] * scale + shift;
  }
  return memcpy(data, sums, sizeof sums);
}

static void *read_all(void *memory) {
  vec sums[4] = {0}, *data = memory;
  for (size_t i = 0; i < MEMORY / BYTES; i += 4) {
#pragma GCC unroll 4
    for (size_t k = 0; k < 4; k++) sums[k] += data[i + k];
  }
  return memcpy(data, sums, sizeof sums);
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static double best_seconds(void *(*work)(void *), char *memory, size_t count) {
  double best = 1e9;
  for (int round = 0; round < ROUNDS; round++) {
    pthread_t threads[MOST_THREADS];
    double start = now();
    for (size_t i = 0; i < count; i++) pthread_create(&threads[i], NULL, work, memory + i * MEMORY);
    for (size_t i = 0; i < count; i++) pthread_join(threads[i], NULL);
    double seconds = now() - start;
    best = seconds < best ? seconds : best;
  }
  return best;
}

int main(int count, char **words) {
  size_t threads = count > 1 ? strtoul(words[1], NULL, 10) : 0;
  char *memory = threads > 0 && threads <= MOST_THREADS ? aligned_alloc(BYTES, threads * MEMORY) : NULL;
  if (!memory) return 1;
  memset(memory, 0, threads * MEMORY);
  double flops = (double)threads * STEPS * CHAINS * BYTES / 2 / best_seconds(multiply, memory, threads);
  printf("{\"flops\": %g, \"bytes\": %g}\n", flops, (double)threads * MEMORY / best_seconds(read_all, memory, threads));
  free(memory);
  return 0;
}
