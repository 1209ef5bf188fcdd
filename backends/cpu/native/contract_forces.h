#pragma once
// Contracting one block of derivative integrals with the two-particle density.
#include "digest.h"

enum { COMPONENTS = 3 * CENTRES };

// gamma = 4 D[a,b] D[c,d] - 2 k sum over densities of (D[a,c] D[b,d] + D[a,d] D[b,c])
INLINE void pair_density(const ket_entry *ket, const digest_target *targets, int coulombs,
                         int exchanges, double exchange_scale, real *restrict gamma) {
  if (coulombs) {
    const double *ket_density = targets->ket_density + ket->packed;
    OUTER for (int ab = 0; ab < NA * NB; ab++) {
      const real bra = 4.0 * targets->bra_coulomb[ab];
      MIDDLE for (int cd = 0; cd < NC * ND; cd++) gamma[ab * NC * ND + cd] = bra * ket_density[cd];
    }
  } else {
    OUTER for (int i = 0; i < BLOCK; i++) gamma[i] = splat(0.0);
  }
  const long c = ket->first_ao, d = ket->second_ao;
  for (const digest_target *t = targets; t < targets + exchanges; t++) {
    const real *ac = t->first_panel + 2 * NA * c, *ad = t->first_panel + 2 * NA * d;
    const real *bc = t->second_panel + 2 * NB * c, *bd = t->second_panel + 2 * NB * d;
    OUTER for (int j = 0; j < NB; j++)
      MIDDLE for (int k = 0; k < NC; k++)
        MIDDLE for (int l = 0; l < ND; l++) {
          const real with_ac = 2 * exchange_scale * bd[2 * NB * l + j];
          const real with_ad = 2 * exchange_scale * bc[2 * NB * k + j];
          UNROLLED for (int i = 0; i < NA; i++)
            gamma[((i * NB + j) * NC + k) * ND + l] -=
                ac[2 * NA * k + i] * with_ac + ad[2 * NA * l + i] * with_ad;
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
