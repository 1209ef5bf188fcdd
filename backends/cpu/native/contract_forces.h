#pragma once
// Contracting one block of derivative integrals with the two-particle density.
#include "digest.h"

enum { COMPONENTS = 3 * CENTRES };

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

INLINE void add_forces(const real *block, const real *gamma, const ket_entry *ket, force_sink *sink) {
  real totals[COMPONENTS];
  UNROLLED for (int k = 0; k < COMPONENTS; k++) totals[k] = splat(0.0);
  OUTER for (int i = 0; i < BLOCK; i++)
    UNROLLED for (int k = 0; k < COMPONENTS; k++) totals[k] += gamma[i] * block[k * BLOCK + i];
  UNROLLED for (int k = 0; k < COMPONENTS; k++) sink->bra[k] += totals[k];
#if CENTRES == 2
  UNROLLED for (int k = 0; k < 3; k++)
    sink->by_ao[3 * ket->second_ao + k] -= lane_sum(totals[k] + totals[3 + k]);
#endif
}
