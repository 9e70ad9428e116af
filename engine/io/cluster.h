// The processes that Open MPI's mpirun started together. A process started any other way is a cluster of one, and
// never loads the library. Every rank must make the same calls in the same order.
#pragma once

#include "io/file.h"

// `rank` counts from 0. The first call joins the others.
bool onda_cluster_join(int *rank, int *size);

// Replaces each value by its sum over the ranks.
void onda_cluster_sum(double *values, int64_t count);

// Every rank's bytes, in rank order. They belong to the open scope.
OndaBytes *onda_cluster_exchange(const char *data, int64_t size);
