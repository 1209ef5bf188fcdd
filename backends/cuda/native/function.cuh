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

INLINE real exp_of(real x) { return exp(x); }
INLINE real sqrt_of(real x) { return sqrt(x); }

#ifdef BOYS_ORDER
#define BOYS_TABLE static __device__ const real
INLINE real smaller_of(real a, real b) { return a < b ? a : b; }

// Copies the row that is nearest to `position`, and returns the distance from it.
INLINE real nearest_row(const real (*table)[8], real position, real *row) {
  const int index = (int)(position + (real)0.5);
  UNROLLED for (int k = 0; k < 8; k++) row[k] = table[index][k];
  return position - index;
}
#endif
