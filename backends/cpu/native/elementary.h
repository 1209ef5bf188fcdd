#pragma once
// Elementary functions of vectors. A compiler takes longer over immintrin.h than over a small
// kernel, so the few instructions that have no operator are spelt out.
#include "vector.h"

#if defined(__AVX__) && WIDTH == 4 || defined(__AVX512F__) && WIDTH == 8
#if SINGLE
#define NATIVE(name) "v" #name "ps"
#else
#define NATIVE(name) "v" #name "pd"
#endif
#endif

INLINE real blend(lane_bits takes_first, real a, real b) {
  return (real)((takes_first & (lane_bits)a) | (~takes_first & (lane_bits)b));
}

INLINE real choice_of(real sign, real a, real b) { return blend((lane_bits)(sign > 0), a, b); }

INLINE real larger_of(real a, real b) {
#ifdef NATIVE
  real larger;
  __asm__(NATIVE(max) " %2, %1, %0" : "=v"(larger) : "v"(a), "v"(b));
  return larger;
#else
  return blend((lane_bits)(a > b), a, b);
#endif
}

INLINE real sqrt_of(real x) {
  real root = x;
#ifdef NATIVE
  __asm__(NATIVE(sqrt) " %1, %0" : "=v"(root) : "v"(x));
#else
  UNROLLED for (int i = 0; i < LANES; i++) root[i] = SINGLE ? __builtin_sqrtf(x[i]) : __builtin_sqrt(x[i]);
#endif
  return root;
}

// For x > 0. A caller of both pays once for what they share.
#if LANES == 8 && !SINGLE
INLINE real inverse_root_of(real x) {
  real y;
#ifdef NATIVE
  __asm__(NATIVE(rsqrt14) " %1, %0" : "=v"(y) : "v"(x));
#else
  // An estimate as coarse as the instruction's, so that any CPU can test the refinement.
  y = (real)((lane_bits)(1.0 / sqrt_of(x)) >> 38 << 38);
#endif
  const real e = 1.0 - x * y * y;
  return y + y * e * (0.5 + e * (0.375 + e * 0.3125));
}
INLINE real inverse_of(real x) {
  const real root = inverse_root_of(x);
  return root * root;
}
#else
INLINE real inverse_of(real x) { return 1 / x; }
INLINE real inverse_root_of(real x) { return sqrt_of(x) * inverse_of(x); }
#endif
