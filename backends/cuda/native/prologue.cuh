#pragma once
// The vocabulary of generated code.
#include "launch.cuh"

#ifdef __CUDACC__
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define INLINED __attribute__((always_inline))
// Constant memory serves one address at a time, and the parts of a team read different rows.
#if QUARTETS
#define CONSTANT static __device__ const
#else
#define CONSTANT static __constant__
#endif
#else
#define UNROLLED
#define ROLLED
#define INLINED
#define CONSTANT static const
#endif

#define BLOCK (NA * NB * NC * ND)
#if SINGLE
typedef float real;
#else
typedef double real;
#endif
typedef int address;
INLINE real splat(real x) { return x; }

#include "storage.cuh"

// A derivative class also sums each vertex times twice the exponent of each differentiated shell.
INLINE real weight_of(const primitive_pair &bra, int weight) {
  return weight == 0 ? 1 : (real)bra.exponents[weight - 1];
}

// Sums in memory. The first primitive stores without loading.
struct sums {
  tensor to;
  const primitive_pair &bra;
  bool fresh;
};
INLINE void add(sums s, int position, real value) {
  UNROLLED for (int w = 0; w <= CENTRES; w++) {
    real total = weight_of(s.bra, w) * value;
    if (!s.fresh) total += s.to[w * ACCUMULATORS + position];
    s.to[w * ACCUMULATORS + position] = total;
  }
}

// The inputs of the dialect's factors.
INLINE real bra_inverse(const primitive_pair &bra) { return bra.inverse; }
INLINE real ket_inverse(const primitive_pair &ket) { return ket.inverse; }
INLINE real bra_offset(const primitive_pair &bra, int axis) { return bra.offset[axis]; }
INLINE real ket_offset(const primitive_pair &ket, int axis) { return ket.offset[axis]; }
INLINE real gap(const primitive_pair &bra, const primitive_pair &ket, int axis) {
  return bra.centre[axis] - ket.centre[axis];
}

struct separation {
  real R_x, R_y, R_z;
};
INLINE separation separation_of(const shell_pair &pair) {
  return separation{(real)pair.separation[0], (real)pair.separation[1], (real)pair.separation[2]};
}

#include "boys.cuh"

#include "primitives.cuh"
