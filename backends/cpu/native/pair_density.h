#pragma once
// What a block of integrals meets in an energy: each density's generated products, times its weight.
#include "digest.h"

INLINE void pair_density(const ket_entry ket, const digest_target *targets, int coulombs, int exchanges,
                         const double *weights, real *restrict gamma) {
  _Pragma("GCC unroll 9") for (int i = 0; i < BLOCK; i++) gamma[i] = splat(0.0);
  ROLLED for (int n = 0; n < coulombs; n++) {
    const digest_target target = targets[n];
    digest_coulomb((digest_site){.ab = target.bra_coulomb, target.ket_density + ket.packed,
                                 .pair_density = gamma, weights[n]});
  }
  ROLLED for (int n = 0; n < exchanges; n++) {
    const digest_target target = targets[n];
    digest_exchange((digest_site){.ac = FIRST_PANEL(c), FIRST_PANEL(d), SECOND_PANEL(c), SECOND_PANEL(d),
                                  .pair_density = gamma, weights[coulombs + n]});
  }
}
