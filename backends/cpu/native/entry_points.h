#pragma once
// The loops around a class's generated `vrr` and `transform`.
#include "digest.h"

// Small tensors are local, so that the compiler can keep them in registers.
#if ACCUMULATORS <= 256
#define PRIMITIVE_SUMS(name) real name[ACCUMULATORS]
#else
#define PRIMITIVE_SUMS(name) real *name = call.work + WORK
#endif
#if BLOCK <= 256
#define INTEGRALS(name) real name[BLOCK]
#else
#define INTEGRALS(name) real *name = call.work + WORK
#endif

#if ACCUMULATORS <= 36
#define EACH_SUM UNROLLED
static const real known_zeros[ACCUMULATORS];
#define ZEROS known_zeros
#else
#define EACH_SUM ROLLED
#define ZEROS call.zeros
#endif

// Every contraction of the ket shares one VRR.
OUTLINE void contract_general(const contract_call *shared) {
  const contract_call call = *shared;
  for (int n = 0; n < call.count; n++) {
    const ket_item item = call.items[n];
    PRIMITIVE_SUMS(values);
    vrr(call.bra, item.primitive, call.boys + n * (ORDER + 1), (sums){ZEROS, values}, call.work);
    real *to = call.sums + item.sums;
    for (int c = 0; c < call.contractions; c++, to += ACCUMULATORS) {
      const real weight = splat(item.primitive->weights[c]);
      const real *from = n < call.fresh ? call.zeros : to;
      EACH_SUM for (int i = 0; i < ACCUMULATORS; i++) to[i] = from[i] + weight * values[i];
    }
  }
}

static void contract(const contract_call *shared) {
  if (shared->contractions > 1) {
    contract_general(shared);
    return;
  }
  const contract_call call = *shared;
  for (int n = 0; n < call.count; n++) {
    real *to = call.sums + call.items[n].sums;
    const sums out = {n < call.fresh ? call.zeros : to, to};
    vrr(call.bra, call.items[n].primitive, call.boys + n * (ORDER + 1), out, call.work);
  }
}

#if HAS_DIGEST
static void digest(const finish_call *shared, const digest_target *targets, int coulombs,
                   int exchanges) {
  const finish_call call = *shared;
  for (int n = 0; n < call.count; n++) {
    const ket_entry *ket = call.entries + n;
    INTEGRALS(space);
    const real *block =
        transform(call.sums + n * ACCUMULATORS, call.bra, ket->separation, space, call.work);
    for (int i = 0; i < coulombs; i++) add_coulomb(block, ket, targets + i);
    for (int i = 0; i < exchanges; i++) add_exchange(block, ket, targets + i);
  }
}
#else
#define digest 0
#endif

#if HAS_STORE
static void store(const finish_call *call, real *blocks) {
  for (int n = 0; n < call->count; n++, blocks += BLOCK) {
    const real *block = transform(call->sums + n * ACCUMULATORS, call->bra,
                                  call->entries[n].separation, blocks, call->work);
    if (block != blocks) ROLLED for (int i = 0; i < BLOCK; i++) blocks[i] = block[i];
  }
}
#else
#define store 0
#endif

EXPORT const class_kernel rcgc_kernel = {
    ORDER, ACCUMULATORS, WORK + (BLOCK > ACCUMULATORS ? BLOCK : ACCUMULATORS), contract, digest, store};
