#pragma once
// The maximum and the square root of vectors. The classes' kernels need neither.
#include "vector.h"

// gcc takes longer over immintrin.h than over a small kernel, so its own names serve where they can.
#if defined(__AVX__) && WIDTH == 4 && !defined(__clang__)
#if SINGLE
#define NATIVE(name) __builtin_ia32_##name##ps256
#else
#define NATIVE(name) __builtin_ia32_##name##pd256
#endif
#elif defined(__AVX__) && WIDTH == 4 || defined(__AVX512F__) && WIDTH == 8
#include <immintrin.h>
#if WIDTH == 8 && SINGLE
#define NATIVE(name) _mm512_##name##_ps
#elif WIDTH == 8
#define NATIVE(name) _mm512_##name##_pd
#elif SINGLE
#define NATIVE(name) _mm256_##name##_ps
#else
#define NATIVE(name) _mm256_##name##_pd
#endif
#endif

INLINE real larger(real a, real b) {
#ifdef NATIVE
  return NATIVE(max)(a, b);
#else
  const lane_bits first = (lane_bits)(a > b);
  return (real)((first & (lane_bits)a) | (~first & (lane_bits)b));
#endif
}

INLINE real square_root(real x) {
#ifdef NATIVE
  return NATIVE(sqrt)(x);
#else
  UNROLLED for (int i = 0; i < LANES; i++) x[i] = SINGLE ? __builtin_sqrtf(x[i]) : __builtin_sqrt(x[i]);
  return x;
#endif
}
