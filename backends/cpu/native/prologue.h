#pragma once
// The vocabulary of generated code.
#include "digest.h"
#include "table.h"

#define CONSTANT static const
#define EACH(i, count, first_part) ROLLED for (int i = 0; i < (count); i++)
INLINE void meet(void) {}
typedef real *tensor;
typedef long address;
#define reread(element) (*(volatile real *)&(element))

// One body serves a pair's first and later primitives, and nothing has to be cleared. For sums that
// start afresh, `from` has zeros and `keep` is 0. Else they are `to` and 1. Loops use `keep`, since
// their many zeros would fill the cache, so whatever their memory held before must be finite.
typedef struct {
  real *to;
  const real *from;
  real keep;
} sums;

INLINE void add(sums s, address position, real value) { s.to[position] = s.keep * s.to[position] + value; }

// The inputs of the dialect's factors.
INLINE real bra_inverse(const bra_primitive *bra) { return bra->inverse; }
INLINE real ket_inverse(const ket_primitive *ket) { return splat(ket->inverse); }
INLINE real bra_offset(const bra_primitive *bra, int axis) { return bra->offset[axis]; }
INLINE real ket_offset(const ket_primitive *ket, int axis) { return splat(ket->offset[axis]); }

INLINE real bra_exponent(const bra_primitive *bra, int shell) { return bra->exponents[shell]; }
INLINE real ket_exponent(const ket_primitive *ket, int shell) { return splat(ket->exponents[shell]); }

INLINE void clear(tensor first, long count) { __builtin_memset(first, 0, count * sizeof(real)); }

INLINE separation separation_of(const double *r) {
  return (separation){splat(r[0]), splat(r[1]), splat(r[2])};
}
