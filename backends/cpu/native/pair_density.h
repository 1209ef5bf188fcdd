#pragma once
// What a block of integrals meets in an energy, by the dialect's pairings of its indices.
#include "digest.h"

#if BLOCK <= 45
#define OUTER UNROLLED
#else
#define OUTER ROLLED
#endif
#if BLOCK <= 135
#define MIDDLE UNROLLED
#else
#define MIDDLE ROLLED
#endif

// gamma = 4 D[a,b] D[c,d] - 2 k sum over densities of (D[a,c] D[b,d] + D[a,d] D[b,c])
INLINE void pair_density(const ket_entry ket, const digest_target *targets, int coulombs,
                         int exchanges, double exchange_scale, real *restrict gamma) {
  const scalar weight = 2 * exchange_scale;
  if (coulombs) {
    const scalar *ket_density = targets->ket_density + ket.packed;
    OUTER for (int ab = 0; ab < NA * NB; ab++) {
      const real bra = 4 * targets->bra_coulomb[ab];
      MIDDLE for (int cd = 0; cd < NC * ND; cd++) gamma[ab * NC * ND + cd] = bra * ket_density[cd];
    }
  } else {
    OUTER for (int i = 0; i < BLOCK; i++) gamma[i] = splat(0.0);
  }
  for (int n = 0; n < exchanges; n++) {
    const digest_target target = targets[n];
    OUTER for (int b = 0; b < NB; b++)
      MIDDLE for (int c = 0; c < NC; c++)
        MIDDLE for (int d = 0; d < ND; d++) {
#define WEIGHT(i, j, k, l) const real with_##j = weight * SECOND_PANEL(l)[2 * NB * l + k];
#define PRODUCT(i, j, k, l) -FIRST_PANEL(j)[2 * NA * j + i] * with_##j
          EACH_EXCHANGE(WEIGHT)
          UNROLLED for (int a = 0; a < NA; a++) {
            real *element = gamma + ((a * NB + b) * NC + c) * ND + d;
            *element = *element EACH_EXCHANGE(PRODUCT);
          }
        }
  }
}
