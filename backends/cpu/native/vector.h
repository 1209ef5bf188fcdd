#pragma once
// The vector type. Compiler vector extensions give AVX-512, AVX2, SSE2 and NEON from one source.

#ifndef SINGLE
#define SINGLE 0
#endif

// A vector's width, in doubles. -DLANES=8 tests the widest on any processor.
#if defined(LANES) ? LANES == 8 : defined(__AVX512F__)
#define WIDTH 8
#elif defined(LANES) ? LANES == 4 : defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
#undef LANES

// Adding ROUNDER rounds to an integer and leaves it in the low bits.
#if SINGLE
#define LANES (2 * WIDTH)
#define ROUNDER 12582912.0f
typedef float scalar;
typedef int lane_integer;
#else
#define LANES WIDTH
#define ROUNDER 6755399441055744.0
typedef double scalar;
typedef long long lane_integer;
#endif

typedef scalar real __attribute__((vector_size(8 * WIDTH), may_alias));
typedef lane_integer lane_bits __attribute__((vector_size(8 * WIDTH), may_alias));
typedef scalar unaligned_real __attribute__((vector_size(8 * WIDTH), may_alias, aligned(sizeof(scalar))));
typedef double double_lanes __attribute__((vector_size(8 * LANES), may_alias, aligned(8)));
typedef double doubles __attribute__((vector_size(8 * WIDTH), may_alias, aligned(8)));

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

INLINE real splat(scalar x) { return x - (real){0}; }

// For a step that is computed again: the same value, but the compiler cannot tell.
INLINE real opaque(real x) {
#if defined(__AVX512F__) || defined(__AVX__) && WIDTH <= 4 || defined(__SSE2__) && WIDTH == 2
  __asm__ volatile("" : "+v"(x));
#elif defined(__aarch64__) && WIDTH == 2
  __asm__ volatile("" : "+w"(x));
#else
  __asm__ volatile("" : "+m"(x));
#endif
  return x;
}
#define apart(copy) splat(0)

// Exchange halves of blocks of 1, 2, 4 and 8 lanes: the stages of a transposition.
#define FROM(i, size, half) (((i) & (size) ? LANES + (i) - (size) : (i)) + (half) * (size))
#define FROM2(i, ...) FROM(i, __VA_ARGS__), FROM(i + 1, __VA_ARGS__)
#define FROM4(i, ...) FROM2(i, __VA_ARGS__), FROM2(i + 2, __VA_ARGS__)
#define FROM8(i, ...) FROM4(i, __VA_ARGS__), FROM4(i + 4, __VA_ARGS__)
#if LANES == 16
#define FROM_ALL(...) FROM8(0, __VA_ARGS__), FROM8(8, __VA_ARGS__)
#elif LANES == 8
#define FROM_ALL(...) FROM8(0, __VA_ARGS__)
#elif LANES == 4
#define FROM_ALL(...) FROM4(0, __VA_ARGS__)
#else
#define FROM_ALL(...) FROM2(0, __VA_ARGS__)
#endif
#define LOW(size, a, b) SHUFFLE(a, b, FROM_ALL(size, 0))
#define HIGH(size, a, b) SHUFFLE(a, b, FROM_ALL(size, 1))

INLINE scalar lane_sum(real x) {
#if LANES >= 16
  x += HIGH(8, x, x);
#endif
#if LANES >= 8
  x += HIGH(4, x, x);
#endif
#if LANES >= 4
  x += HIGH(2, x, x);
#endif
  return x[0] + x[1];
}

// Lane i of the result is the sum over the lanes of x[i].
#define FOLD(size, from)                                \
  UNROLLED for (int i = 0; i < LANES / (2 * size); i++) \
    y[i] = LOW(size, from[2 * i], from[2 * i + 1]) + HIGH(size, from[2 * i], from[2 * i + 1]);
INLINE real lane_sums(const real *x) {
  real y[LANES / 2];
  FOLD(1, x)
#if LANES >= 4
  FOLD(2, y)
#endif
#if LANES >= 8
  FOLD(4, y)
#endif
#if LANES >= 16
  FOLD(8, y)
#endif
  return y[0];
}

// Lane i of x[k] changes places with lane k of x[i].
#define SWAP_BLOCKS(size)                          \
  UNROLLED for (int i = 0; i < LANES; i++)         \
    if (!(i & size)) {                             \
      const real low = LOW(size, x[i], x[i | size]); \
      x[i | size] = HIGH(size, x[i], x[i | size]); \
      x[i] = low;                                  \
    }
INLINE void transpose(real *x) {
  SWAP_BLOCKS(1)
#if LANES >= 4
  SWAP_BLOCKS(2)
#endif
#if LANES >= 8
  SWAP_BLOCKS(4)
#endif
#if LANES >= 16
  SWAP_BLOCKS(8)
#endif
}
