#pragma once
// Reading the Boys function's table, with another row in each lane.
#include "exp.h"

enum { LINE = SINGLE ? 4 : 8 };

typedef struct {
  real columns[LINE];
} table_line;

// A row is held as T plus this, which rounds T to the row and leaves its number in the low bits.
#define ROW_ROUNDER (ROUNDER / BOYS_ROWS_PER_UNIT)
INLINE real row_of(real t) { return t + ROW_ROUNDER; }
INLINE real offset_of(real t, real row) { return t - (row - ROW_ROUNDER); }

INLINE unsigned long row_number(const real *row, int lane) {
  typedef unsigned word __attribute__((may_alias));
  return SINGLE ? ((const word *)row)[lane] & 0xffff : ((const word *)row)[2 * lane];
}

// A piece is 16 bytes. A vector is joined from the pieces at these addresses.
enum { PIECES = WIDTH / 2, PIECE = LANES / PIECES };
typedef scalar piece __attribute__((vector_size(16), may_alias, aligned(sizeof(scalar))));

#if defined(NATIVE) && (SINGLE || WIDTH == 4)
typedef scalar two_pieces __attribute__((vector_size(32)));
INLINE two_pieces pair_of(const scalar *first, const scalar *second) {
  const piece low = *(const piece *)first, high = *(const piece *)second;
#if defined(__clang__) && SINGLE
  return __builtin_shufflevector(low, high, 0, 1, 2, 3, 4, 5, 6, 7);
#elif defined(__clang__)
  return __builtin_shufflevector(low, high, 0, 1, 2, 3);
#elif SINGLE
  return __builtin_ia32_vinsertf128_ps256(__builtin_ia32_ps256_ps(low), high, 1);
#else
  return __builtin_ia32_vinsertf128_pd256(__builtin_ia32_pd256_pd(low), high, 1);
#endif
}

INLINE real joined(const scalar *const *from) {
  const two_pieces low = pair_of(from[0], from[1]);
#if WIDTH == 4
  return low;
#elif defined(__clang__)
  return __builtin_shufflevector(low, pair_of(from[2], from[3]), 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
#else
  return __builtin_ia32_insertf32x8_mask(__builtin_ia32_ps512_256ps(low), pair_of(from[2], from[3]), 1, splat(0), -1);
#endif
}
#else
INLINE real joined(const scalar *const *from) {
  real whole;
  UNROLLED for (int i = 0; i < PIECES; i++) ((piece *)&whole)[i] = *(const piece *)from[i];
  return whole;
}
#endif

// In each piece of four lanes: two lanes of `a`, and the same two of `b`.
#define PICKED(i, one, other) i + one, i + other, LANES + i + one, LANES + i + other
#if LANES == 16
#define PICK(a, b, ...) \
  SHUFFLE(a, b, PICKED(0, __VA_ARGS__), PICKED(4, __VA_ARGS__), PICKED(8, __VA_ARGS__), PICKED(12, __VA_ARGS__))
#elif LANES == 8
#define PICK(a, b, ...) SHUFFLE(a, b, PICKED(0, __VA_ARGS__), PICKED(4, __VA_ARGS__))
#else
#define PICK(a, b, ...) SHUFFLE(a, b, PICKED(0, __VA_ARGS__))
#endif

// Piece p of the result is that of lane p * PIECE + `lane`, from this column on.
INLINE real across_pieces(const scalar *const *lines, int lane, int column) {
  const scalar *from[PIECES];
  UNROLLED for (int p = 0; p < PIECES; p++) from[p] = lines[p * PIECE + lane] + column;
  return joined(from);
}

// Loads each lane's line and transposes, which beats a gather.
INLINE table_line line_of(const scalar *table, const real *row, int number) {
  const scalar *lines[LANES];
  UNROLLED for (int i = 0; i < LANES; i++) lines[i] = table + BOYS_ROW_LENGTH * row_number(row, i) + LINE * number;
  table_line line;
  real *columns = line.columns;
#if SINGLE
  UNROLLED for (int i = 0; i < 4; i++) columns[i] = across_pieces(lines, i, 0);
  const real front01 = PICK(columns[0], columns[1], 0, 1), back01 = PICK(columns[0], columns[1], 2, 3);
  const real front23 = PICK(columns[2], columns[3], 0, 1), back23 = PICK(columns[2], columns[3], 2, 3);
  columns[0] = PICK(front01, front23, 0, 2), columns[1] = PICK(front01, front23, 1, 3);
  columns[2] = PICK(back01, back23, 0, 2), columns[3] = PICK(back01, back23, 1, 3);
#elif LANES == 8
  UNROLLED for (int i = 0; i < LANES; i++) columns[i] = *(const unaligned_real *)lines[i];
  transpose(columns);
#else
  UNROLLED for (int k = 0; k < LINE; k += 2) {
    const real even = across_pieces(lines, 0, k), odd = across_pieces(lines, 1, k);
    columns[k] = LOW(1, even, odd), columns[k + 1] = HIGH(1, even, odd);
  }
#endif
  return line;
}
