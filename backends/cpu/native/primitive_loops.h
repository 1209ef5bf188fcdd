#pragma once
// What every class runs for a list of ket primitives, forwards or in reverse.
#include "prologue.h"

// Each stage is a loop of its own, since short loops overlap their iterations better than a long one.
static void boys(const scalar *restrict table, double attenuation, const bra_primitive *shared,
                 const ket_item *items, int count, real *restrict out) {
  real kept[BOYS_BLOCK][BOYS_KEPT];
  const bra_primitive bra = *shared;
  const real over_p = bra.inverse + (scalar)attenuation;
#define RUN_STAGE(stage)                                                                       \
  for (int n = 0; n < count; n++) {                                                            \
    const ket_primitive *ket = items[n].primitive;                                             \
    const real x = gap(&bra, ket, 0), y = gap(&bra, ket, 1), z = gap(&bra, ket, 2);            \
    stage(table, over_p + ket->inverse, x * x + y * y + z * z, bra.scale * ket->scale, kept[n], \
          out + n * (ORDER + 1));                                                              \
  }
  EACH_BOYS_STAGE(RUN_STAGE)
}

INLINE real keep_of(int item, int fresh) {
  static const scalar factors[] = {0, 1};
  return splat(factors[item >= fresh]);
}

static real zeros[ACCUMULATORS];

INLINE sums sums_of(const contract_call *call, int item) {
  real *to = call->sums + call->items[item].sums;
  return (sums){to, item < call->fresh ? zeros : to, keep_of(item, call->fresh)};
}
