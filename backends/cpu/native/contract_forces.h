#pragma once
// The consumers of derivative integrals.
#include "pair_density.h"

#if BLOCK <= 45
#define OUTER UNROLLED
#else
#define OUTER ROLLED
#endif

// A block is [derivative of the bra][a, b][derivative of the ket][c, d].
INLINE void contract_with(const real *block, const real *gamma, real *totals) {
  enum { KET = NC * ND, OF_KET = ROW / KET, GROUP = DERIVATIVES > 9 ? 7 : DERIVATIVES };
  UNROLLED for (int first = 0; first < DERIVATIVES; first += GROUP) {
    UNROLLED for (int k = first; k < first + GROUP; k++) totals[k] = splat(0.0);
    OUTER for (int ab = 0; ab < NA * NB; ab++)
      OUTER for (int cd = 0; cd < KET; cd++)
        UNROLLED for (int k = first; k < first + GROUP; k++)
          totals[k] += gamma[ab * KET + cd] * block[(k / OF_KET * NA * NB + ab) * ROW + k % OF_KET * KET + cd];
  }
}

#if HAS_MATRICES
// Each derivative has targets of its own.
INLINE void consume(const real *block, real *gamma, const ket_entry *ket, const digest_target *targets,
                    int coulombs, int exchanges, derivative_sink *sink) {
  (void)gamma;
  ROLLED for (int k = 0; k < DERIVATIVES; k++, block += BLOCK) {
    for (int n = 0; n < coulombs; n++) {
      real totals[NC * ND];
      coulomb_by_lane(block, ROW, ket, targets + n, totals, 0);
      ROLLED for (int lane = 0; lane < LANES && sink->ket_coulomb[k / 3][lane]; lane++) {
        double *out = sink->ket_coulomb[k / 3][lane] + (k % 3 * coulombs + n) * sink->packed + ket->packed;
        for (int i = 0; i < NC * ND; i++) out[i] += totals[i][lane];
      }
    }
    for (int n = 0; n < exchanges; n++) add_exchange(block, ROW, *ket, targets[n], 0);
    targets += coulombs > exchanges ? coulombs : exchanges;
  }
}
#elif HAS_HESSIAN
// What is not differentiated by C goes to D. What is, goes to C, and its opposite to D.
INLINE void consume(const real *block, real *gamma, const ket_entry *ket, const digest_target *targets,
                    int coulombs, int exchanges, derivative_sink *sink) {
  real totals[DERIVATIVES];
  pair_density(*ket, targets, coulombs, exchanges, sink->product_weights, gamma);
  contract_with(block, gamma, totals);
  real *on_c = sink->by_atom + DERIVATIVES * sink->atoms[ket->first_ao];
  real *on_d = sink->by_atom + DERIVATIVES * sink->atoms[ket->second_ao];
  UNROLLED for (int k = 0; k < DERIVATIVES; k++) {
    if (CENTRES == 1) on_c[k] += totals[k], on_d[k] -= totals[k];
    else on_d[k] += totals[k];
  }
}
#else
INLINE void consume(const real *block, real *gamma, const ket_entry *ket, const digest_target *targets,
                    int coulombs, int exchanges, force_sink *sink) {
  real totals[DERIVATIVES];
  pair_density(*ket, targets, coulombs, exchanges, sink->product_weights, gamma);
  contract_with(block, gamma, totals);
  UNROLLED for (int k = 0; k < DERIVATIVES; k++) sink->bra[k] += totals[k];
#if CENTRES == 2
  UNROLLED for (int k = 0; k < 3; k++)
    sink->by_ao[3 * ket->second_ao + k] -= lane_sum(totals[k] + totals[3 + k]);
#endif
}
#endif
