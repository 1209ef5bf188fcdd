#pragma once
// The vocabulary of a family's generated function.
#include "exp.h"

// A driver that follows in the same file may ask for it to be inlined.
#ifndef LINKAGE
#define LINKAGE EXPORT
#endif

// Rows of `points` and `out` hold `count` elements, which is a multiple of the widest vector.
#define FUNCTION                                                                            \
  LINKAGE void rcgc_function(long count, const scalar *restrict points, long point_stride,  \
                            const double *restrict constants, const double *restrict terms, \
                            long term_count, scalar *restrict out, long out_stride)

INLINE real load(const scalar *from) { return *(const unaligned_real *)from; }
INLINE void store(scalar *to, real value) { *(unaligned_real *)to = value; }
INLINE real sqrt_of(real x) { return square_root(x); }

#ifdef BOYS_ORDER
#define BOYS_TABLE static const scalar
INLINE real smaller_of(real a, real b) { return -larger(-a, -b); }

// Copies each lane's row that is nearest to `position`, and returns the distance from it.
INLINE real nearest_row(const scalar (*table)[8], real position, real *row) {
  const real nearest = position + ROUNDER - ROUNDER;
  UNROLLED for (int lane = 0; lane < LANES; lane++)
    UNROLLED for (int k = 0; k < 8; k++) row[k][lane] = table[(int)nearest[lane]][k];
  return position - nearest;
}
#endif
