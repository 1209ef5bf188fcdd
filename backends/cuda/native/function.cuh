#pragma once
// The vocabulary of a family's generated function. Each thread takes one point.
#include "real.cuh"

// Rows of `points` and `out` hold `count` elements.
struct launch {
  long long count, term_count;
  const real *points;
  const double *constants, *terms;
  real *out;
};

#ifdef BOYS_TABLE
#define TABLE alignas(16) static __device__ const real
#include "table.cuh"
#endif
