#pragma once
// The loops around a reversed class's generated stages.
#include "pair_density.h"
#include "primitive_loops.h"

// From the densities to the seeds of each entry.
static void seed(const finish_call *shared, const digest_target *targets, int coulombs, int exchanges,
                 const double *product_weights) {
  const finish_call call = *shared;
  for (int n = 0; n < call.count; n++) {
    real *seeds = call.seeds + n * ACCUMULATORS, *tape = call.tapes + n * TAPE;
    pair_density(call.entries[n], targets, coulombs, exchanges, product_weights, DENSITY_AT(seeds, tape));
    transposed(*call.bra, separation_of(call.entries[n].separation), tape, seeds);
  }
}

// A primitive of a general contraction meets the seeds of all its contractions, mixed by its weights.
OUTLINE void contract_general(const contract_call *shared) {
  const contract_call call = *shared;
  real *restrict values = call.work + WORK, *restrict mixed = values + ACCUMULATORS;
  if (NEEDS_SUMS) clear(values, ACCUMULATORS);
  for (int n = 0; n < call.count; n++) {
    const ket_item item = call.items[n];
    const scalar *weights = item.primitive->weights;
    const real *seeds = call.seeds + item.sums;
    _Pragma("GCC unroll 4") for (int i = 0; i < ACCUMULATORS; i++)
      mixed[i] = weights[0] * seeds[i] + weights[1] * seeds[ACCUMULATORS + i];
    for (int c = 2; c < call.contractions; c++)
      _Pragma("GCC unroll 4") for (int i = 0; i < ACCUMULATORS; i++) mixed[i] += weights[c] * seeds[c * ACCUMULATORS + i];
    real *gradient = call.gradients + GRADIENT * ((unsigned)item.sums / ACCUMULATORS / call.contractions);
    vrr(call.bra, item.primitive, call.boys + n * (ORDER + 1), (sums){values, zeros, splat(0)}, call.work, mixed, gradient);
    real *to = call.sums + item.sums;
    const real keep = keep_of(n, call.fresh);
    for (int c = 0; NEEDS_SUMS && c < call.contractions; c++, to += ACCUMULATORS)
      _Pragma("GCC unroll 4") for (int i = 0; i < ACCUMULATORS; i++) to[i] = keep * to[i] + weights[c] * values[i];
  }
}

static void contract(const contract_call *shared) {
  if (shared->contractions > 1) {
    contract_general(shared);
    return;
  }
  const contract_call call = *shared;
  for (int n = 0; n < call.count; n++) {
    const ket_item item = call.items[n];
    vrr(call.bra, item.primitive, call.boys + n * (ORDER + 1), sums_of(&call, n), call.work, call.seeds + item.sums,
        call.gradients + GRADIENT * ((unsigned)item.sums / ACCUMULATORS));
  }
}

#if NEEDS_SUMS
// Adds what the HRR itself gives. A ket has this many entries.
static void finish(const finish_call *shared, int contractions, real *gradients) {
  const finish_call call = *shared;
  for (int n = 0; n < call.count; gradients += GRADIENT)
    for (const int end = n + contractions; n < end; n++)
      own_parts(*call.bra, separation_of(call.entries[n].separation), call.sums + n * ACCUMULATORS,
                call.tapes + n * TAPE, gradients, call.work);
}
#else
#define finish 0
#endif

EXPORT const class_kernel rcgc_kernel = {
    ORDER, ACCUMULATORS, WEIGHTS, WORK + 2 * ACCUMULATORS, {BOYS_TABLE}, TAPE, boys, contract, .seed = seed, finish};
