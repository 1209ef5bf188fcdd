#pragma once
// The vocabulary of a family's generated function.
#include "vector.h"

// Rows of `points` and `out` hold `count` elements, which is a multiple of the widest vector.
#define FUNCTION                                                                            \
  EXPORT void rcgc_function(long count, const scalar *restrict points, long point_stride,   \
                            const double *restrict constants, const double *restrict terms, \
                            long term_count, scalar *restrict out, long out_stride)

INLINE real load(const scalar *from) { return *(const unaligned_real *)from; }
INLINE void store(scalar *to, real value) { *(unaligned_real *)to = value; }
INLINE real sqrt_of(real x) { return square_root(x); }

// exp(x) = 2^n exp(r) with |r| <= ln(2) / 2, to the last digit or two. It is 0 below the range.
INLINE real exp_of(real x) {
#if SINGLE
  enum { EVEN = 6, ODD = 7, MANTISSA = 23, BIAS = 127 };
  const scalar lowest = -87, highest = 89, ln2_high = 0.693359375f, ln2_low = -2.12194440e-4f;
#else
  enum { EVEN = 12, ODD = 11, MANTISSA = 52, BIAS = 1023 };
  const scalar lowest = -708, highest = 710, ln2_high = 0.693147180369123816490,
               ln2_low = 1.90821492927058770002e-10;
#endif
  static const scalar taylor[] = {1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320,
                                  1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600};
  const lane_bits in_range = (lane_bits)(x >= lowest);
  x = -larger(-larger(x, splat(lowest)), splat(-highest));
  const real shifted = x * (scalar)1.4426950408889634 + ROUNDER, n = shifted - ROUNDER;
  const real r = (x - n * ln2_high) - n * ln2_low, r2 = r * r;
  // Even and odd powers apart, which halves the chain of dependent steps.
  real even = splat(taylor[EVEN]), odd = splat(taylor[ODD]);
  UNROLLED for (int k = EVEN - 2; k >= 0; k -= 2) even = even * r2 + taylor[k];
  UNROLLED for (int k = ODD - 2; k >= 1; k -= 2) odd = odd * r2 + taylor[k];
  return (even + r * odd) * (real)(((lane_bits)shifted + BIAS) << MANTISSA & in_range);
}
