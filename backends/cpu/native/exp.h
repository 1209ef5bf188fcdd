#pragma once
#include "elementary.h"

// exp(x) = 2^n exp(r) with |r| <= ln(2) / 2, to the last digit or two.
INLINE real exp_in_range(real x) {
#if SINGLE
  enum { EVEN = 6, ODD = 7, MANTISSA = 23, BIAS = 127 };
  const scalar ln2_high = 0.693359375f, ln2_low = -2.12194440e-4f;
#else
  enum { EVEN = 12, ODD = 11, MANTISSA = 52, BIAS = 1023 };
  const scalar ln2_high = 0.693147180369123816490, ln2_low = 1.90821492927058770002e-10;
#endif
  static const scalar taylor[] = {1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320,
                                  1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600};
  const real shifted = x * (scalar)1.4426950408889634 + ROUNDER, n = shifted - ROUNDER;
  const real r = (x - n * ln2_high) - n * ln2_low, r2 = r * r;
  // Even and odd powers apart, which halves the chain of dependent steps.
  real even = splat(taylor[EVEN]), odd = splat(taylor[ODD]);
  UNROLLED for (int k = EVEN - 2; k >= 0; k -= 2) even = even * r2 + taylor[k];
  UNROLLED for (int k = ODD - 2; k >= 1; k -= 2) odd = odd * r2 + taylor[k];
  return (even + r * odd) * (real)(((lane_bits)shifted + BIAS) << MANTISSA);
}

// For any x: 0 below the range, and infinity above it.
INLINE real exp_of(real x) {
  const scalar lowest = SINGLE ? -87 : -708, highest = SINGLE ? 89 : 710;
  const real value = exp_in_range(-larger_of(-larger_of(x, splat(lowest)), splat(-highest)));
  return (real)((lane_bits)value & (lane_bits)(x >= lowest));
}
