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

#ifdef BOYS_TABLE
#define TABLE static const scalar
#include "table.h"
#endif
