#pragma once
// Handing one block and one density to the generated digestion.
#include "digest.h"

// Each lane's share of the ket's J is left in `totals`.
INLINE void coulomb_by_lane(const real *block, int row, const ket_entry *ket, const digest_target *target,
                            real *totals, const char **ahead) {
  UNROLLED for (int i = 0; i < NC * ND; i++) totals[i] = splat(0.0);
  digest_coulomb((digest_site){block, row, ahead, target->bra_coulomb, target->ket_density + ket->packed, totals});
}

INLINE void add_coulomb(const real *block, int row, const ket_entry *ket, const digest_target *target,
                        const char **ahead) {
  enum { KET = NC * ND, WHOLE = KET / LANES * LANES };
  real totals[KET];
  coulomb_by_lane(block, row, ket, target, totals, ahead);
  double *out = target->ket_coulomb + ket->packed;
  UNROLLED for (int i = 0; i < WHOLE; i += LANES)
    *(double_lanes *)(out + i) += __builtin_convertvector(lane_sums(totals + i), double_lanes);
  UNROLLED for (int i = WHOLE; i < KET; i++) out[i] += lane_sum(totals[i]);
}

INLINE void add_exchange(const real *block, int row, const ket_entry ket, const digest_target target,
                         const char **ahead) {
  digest_exchange((digest_site){block, row, ahead, .ac = FIRST_PANEL(c), FIRST_PANEL(d), SECOND_PANEL(c), SECOND_PANEL(d)});
}
