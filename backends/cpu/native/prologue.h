#pragma once
// The vocabulary of generated code.
#include "kernel_abi.h"

#define CONSTANT static const
#define EACH(i, count, first_part) ROLLED for (int i = 0; i < (count); i++)
INLINE void meet(void) {}
typedef real *tensor;
typedef long address;
#define reread(element) (*(volatile real *)&(element))

// `keep` is 0 for sums that start afresh, and else 1. So one body serves a pair's first and later
// primitives, and nothing has to be cleared. Whatever the memory held before must be finite.
typedef struct {
  real *to;
  real keep;
} sums;

INLINE void add(sums s, address position, real value) { s.to[position] = s.keep * s.to[position] + value; }

// The inputs of the dialect's factors.
INLINE real bra_inverse(const bra_primitive *bra) { return bra->inverse; }
INLINE real ket_inverse(const ket_primitive *ket) { return splat(ket->inverse); }
INLINE real bra_offset(const bra_primitive *bra, int axis) { return bra->offset[axis]; }
INLINE real ket_offset(const ket_primitive *ket, int axis) { return splat(ket->offset[axis]); }

INLINE separation separation_of(const double *r) {
  return (separation){splat(r[0]), splat(r[1]), splat(r[2])};
}
