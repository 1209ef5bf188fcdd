#pragma once
// The vector type. Compiler vector extensions give AVX-512, AVX2, SSE2 and NEON from one source.

#ifndef LANES
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#endif

typedef double real __attribute__((vector_size(8 * LANES), may_alias));
typedef long long lane_bits __attribute__((vector_size(8 * LANES), may_alias));
typedef double unaligned_real __attribute__((vector_size(8 * LANES), may_alias, aligned(8)));

#define INLINE static inline __attribute__((always_inline, unused))
#define OUTLINE static __attribute__((noinline, unused))
#define EXPORT __attribute__((visibility("default")))

#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)")
#define ROLLED _Pragma("clang loop unroll(disable)")
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define UNROLLED _Pragma("GCC unroll 256")
#define ROLLED _Pragma("GCC unroll 1")
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (lane_bits){__VA_ARGS__})
#endif

INLINE real splat(double x) { return x - (real){0}; }

// Exchange halves of blocks of 1, 2 and 4 lanes: the stages of a transposition.
#if LANES == 8
#define LOW1(a, b) SHUFFLE(a, b, 0, 8, 2, 10, 4, 12, 6, 14)
#define HIGH1(a, b) SHUFFLE(a, b, 1, 9, 3, 11, 5, 13, 7, 15)
#define LOW2(a, b) SHUFFLE(a, b, 0, 1, 8, 9, 4, 5, 12, 13)
#define HIGH2(a, b) SHUFFLE(a, b, 2, 3, 10, 11, 6, 7, 14, 15)
#define LOW4(a, b) SHUFFLE(a, b, 0, 1, 2, 3, 8, 9, 10, 11)
#define HIGH4(a, b) SHUFFLE(a, b, 4, 5, 6, 7, 12, 13, 14, 15)
#elif LANES == 4
#define LOW1(a, b) SHUFFLE(a, b, 0, 4, 2, 6)
#define HIGH1(a, b) SHUFFLE(a, b, 1, 5, 3, 7)
#define LOW2(a, b) SHUFFLE(a, b, 0, 1, 4, 5)
#define HIGH2(a, b) SHUFFLE(a, b, 2, 3, 6, 7)
#else
#define LOW1(a, b) SHUFFLE(a, b, 0, 2)
#define HIGH1(a, b) SHUFFLE(a, b, 1, 3)
#endif

INLINE double lane_sum(real x) {
#if LANES >= 8
  x += HIGH4(x, x);
#endif
#if LANES >= 4
  x += HIGH2(x, x);
#endif
  return x[0] + x[1];
}

// Lane i of the result is the sum over the lanes of x[i].
INLINE real lane_sums(const real *x) {
  real y[LANES / 2];
  UNROLLED for (int i = 0; i < LANES / 2; i++)
    y[i] = LOW1(x[2 * i], x[2 * i + 1]) + HIGH1(x[2 * i], x[2 * i + 1]);
#if LANES >= 4
  UNROLLED for (int i = 0; i < LANES / 4; i++)
    y[i] = LOW2(y[2 * i], y[2 * i + 1]) + HIGH2(y[2 * i], y[2 * i + 1]);
#endif
#if LANES >= 8
  y[0] = LOW4(y[0], y[1]) + HIGH4(y[0], y[1]);
#endif
  return y[0];
}
