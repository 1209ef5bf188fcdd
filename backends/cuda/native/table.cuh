#pragma once
// The primitives of a generated Boys function, and reading its table.
#include "real.cuh"

typedef real scalar;

INLINE real larger_of(real a, real b) { return a > b ? a : b; }
INLINE real choice_of(real sign, real a, real b) { return sign > 0 ? a : b; }

// For x > 0, by way of rsqrt: a division would call a subroutine, which costs registers.
INLINE real inverse_root_of(real x) {
#if SINGLE && defined(__CUDACC__)
  const real y = rsqrtf(x);
#elif SINGLE
  const real y = 1 / sqrtf(x);
#elif defined(__CUDACC__)
  real y;
  asm("rsqrt.approx.ftz.f64 %0, %1;" : "=d"(y) : "d"(x));
#else
  // As coarse as the instruction, so that the host build tests the refinement.
  const real y = 1 / sqrt(x) * (1 + 2e-6);
#endif
  const real e = 1 - x * y * y;
#if SINGLE
  return y + 0.5f * y * e;
#else
  return y + y * e * (0.5 + e * (0.375 + e * 0.3125));
#endif
}

INLINE real inverse_of(real x) {
  const real root = inverse_root_of(x);
  return root * root;
}

// A row is held as T plus this, which rounds T to the row and leaves its number in the low bits.
#define ROW_ROUNDER (real)((SINGLE ? 12582912.0 : 6755399441055744.0) / BOYS_ROWS_PER_UNIT)
INLINE real row_of(real t) { return t + ROW_ROUNDER; }
INLINE real offset_of(real t, real row) { return t - (row - ROW_ROUNDER); }

INLINE int row_number(real row) {
#if SINGLE && defined(__CUDACC__)
  return __float_as_int(row) & 0xffff;
#elif defined(__CUDACC__)
  return __double2loint(row);
#else
  unsigned low;
  memcpy(&low, &row, sizeof low);
  return SINGLE ? low & 0xffff : low;
#endif
}

// Each load takes 16 bytes of it.
enum { LINE = SINGLE ? 4 : 8, PIECE = 16 / sizeof(real) };
struct alignas(16) table_piece {
  real columns[PIECE];
};
struct table_line {
  real columns[LINE];
};

INLINE table_line line_of(const real *table, const real *row, int number) {
  const table_piece *pieces = (const table_piece *)(table + BOYS_ROW_LENGTH * row_number(*row) + LINE * number);
#if SINGLE
  const table_piece a = pieces[0];
  return {{a.columns[0], a.columns[1], a.columns[2], a.columns[3]}};
#else
  const table_piece a = pieces[0], b = pieces[1], c = pieces[2], d = pieces[3];
  return {{a.columns[0], a.columns[1], b.columns[0], b.columns[1],
           c.columns[0], c.columns[1], d.columns[0], d.columns[1]}};
#endif
}
