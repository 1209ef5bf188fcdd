#pragma once
// The vocabulary of a generated digestion, in Tier 1.
#include "digest.cuh"

// Where a thread's block meets one density.
struct digest_site : site {
  const real *block;
  const double *density;
  double *matrix;
  long long aos;
  float scale;
  bool one_bra;  // in the whole warp
};

INLINE void add_element(const digest_site &at, long long place, real value) {
  const real total = at.scale * value;
  if (at.scale != 0) atomicAdd(at.matrix + place, (double)total);
}

// If the whole warp adds to the same element, it sums first and one lane adds.
INLINE void add_to_bra(const digest_site &at, long long place, real value) {
  real total = at.scale * value;
  if (at.one_bra)
    UNROLLED for (int offset = WARP / 2; offset; offset /= 2) total += __shfl_down_sync(FULL_WARP, total, offset);
  if (at.one_bra ? threadIdx.x % WARP == 0 : at.scale != 0) atomicAdd(at.matrix + place, (double)total);
}

#define SQUARE(row, column, i, j) (at.row.first * at.aos + at.column.first + (i) * at.aos + (j))
#define integral(i, j, k, l) at.block[(((i) * NB + (j)) * NC + (k)) * ND + (l)]
#define D_ab(i, j) (real)at.density[at.ab + (i) * NB + (j)]
#define D_cd(i, j) (real)at.density[at.cd + (i) * ND + (j)]
#define D_ac(i, j) (real)at.density[SQUARE(a, c, i, j)]
#define D_ad(i, j) (real)at.density[SQUARE(a, d, i, j)]
#define D_bc(i, j) (real)at.density[SQUARE(b, c, i, j)]
#define D_bd(i, j) (real)at.density[SQUARE(b, d, i, j)]
#define add_J_ab(i, j, value) add_to_bra(at, at.ab + (i) * NB + (j), value)
#define add_J_cd(i, j, value) add_element(at, at.cd + (i) * ND + (j), value)
#define add_K_ac(i, j, value) add_element(at, SQUARE(a, c, i, j), value)
#define add_K_ad(i, j, value) add_element(at, SQUARE(a, d, i, j), value)
#define add_K_bc(i, j, value) add_element(at, SQUARE(b, c, i, j), value)
#define add_K_bd(i, j, value) add_element(at, SQUARE(b, d, i, j), value)
