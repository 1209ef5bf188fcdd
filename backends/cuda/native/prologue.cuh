#pragma once
// The vocabulary of generated code.
#include "launch.cuh"
#include "real.cuh"

// The rows of loops. Constant memory is too small for them, and serves one address at a time.
// They are aligned, so that a row takes few loads.
#ifdef __CUDACC__
#define CONSTANT static __device__ __align__(16) const
#else
#define CONSTANT static const
#endif

#define BLOCK (NA * NB * NC * ND)
typedef int address;
#define restrict __restrict__

#include "storage.cuh"

// A derivative class also sums each vertex times products of twice the exponents: of the bra's
// 1, a, b, aa, ab and bb, and within each of those the ket's 1 and c.
INLINE real weight_of(const primitive_pair &bra, const primitive_pair &ket, int weight) {
  const real a = bra.exponents[0], b = bra.exponents[1], of_bra[] = {1, a, b, a * a, a * b, b * b};
  return of_bra[weight / KET_WEIGHTS] * (weight % KET_WEIGHTS ? (real)ket.exponents[0] : 1);
}

INLINE int sum_at(int weight, int position) {
  if (KET_WEIGHTS == 1) return weight * ACCUMULATORS + position;
  const int row = weight / KET_WEIGHTS * (ACCUMULATORS / KET_ROW) + position / KET_ROW;
  return (row * KET_WEIGHTS + weight % KET_WEIGHTS) * KET_ROW + position % KET_ROW;
}

// Sums in memory. The first primitive stores without loading.
struct sums {
  tensor to;
  const primitive_pair &bra, &ket;
  bool fresh;
};
INLINE void add(sums s, int position, real value) {
  UNROLLED for (int w = 0; w < WEIGHTS; w++) {
    real total = weight_of(s.bra, s.ket, w) * value;
    if (!s.fresh) total += s.to[sum_at(w, position)];
    s.to[sum_at(w, position)] = total;
  }
}

INLINE void clear(tensor first, int count) {
  ROLLED for (int i = 0; i < count; i++) first[i] = 0;
}

// The inputs of the dialect's factors.
INLINE real bra_inverse(const primitive_pair &bra) { return bra.inverse; }
INLINE real ket_inverse(const primitive_pair &ket) { return ket.inverse; }
INLINE real bra_offset(const primitive_pair &bra, int axis) { return bra.offset[axis]; }
INLINE real ket_offset(const primitive_pair &ket, int axis) { return ket.offset[axis]; }
INLINE real bra_exponent(const primitive_pair &bra, int shell) { return bra.exponents[shell]; }
INLINE real ket_exponent(const primitive_pair &ket, int shell) { return ket.exponents[shell]; }
INLINE real gap(const primitive_pair &bra, const primitive_pair &ket, int axis) {
  return bra.centre[axis] - ket.centre[axis];
}

struct separation {
  real R_x, R_y, R_z;
};
INLINE separation separation_of(const shell_pair &pair) {
  return separation{(real)pair.separation[0], (real)pair.separation[1], (real)pair.separation[2]};
}

#include "primitives.cuh"
