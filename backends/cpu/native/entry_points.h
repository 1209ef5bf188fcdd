#pragma once
// The loops around a class's generated stages.
#include "primitive_loops.h"
#if HAS_DIGEST || HAS_MATRICES
#include "digest_block.h"
#endif

// A small block is local, so that the compiler can keep it in registers.
#if BLOCK <= 256
#define INTEGRALS(name) real name[BLOCK]
#else
#define INTEGRALS(name) real *name = call.work + WORK
#endif

// Every contraction of the ket shares one VRR.
#if ACCUMULATORS <= 18
enum { RUN = 1 };

INLINE void share_in_registers(const contract_call call, int contractions) {
  for (int n = 0; n < call.count; n++) {
    const ket_item item = call.items[n];
    real values[ACCUMULATORS];
    UNROLLED for (int i = 0; i < ACCUMULATORS; i++) values[i] = splat(0.0);
    vrr(call.bra, item.primitive, call.boys + n * (ORDER + 1), (sums){values, values, splat(1.0)}, call.work);
    real *to = call.sums + item.sums;
    const real keep = keep_of(n, call.fresh);
    _Pragma("GCC unroll 2") for (int c = 0; c < contractions; c++, to += ACCUMULATORS) {
      const real weight = splat(item.primitive->weights[c]);
      UNROLLED for (int i = 0; i < ACCUMULATORS; i++) to[i] = keep * to[i] + weight * values[i];
    }
  }
}

OUTLINE void contract_general(const contract_call *call) {
  if (call->contractions == 2) share_in_registers(*call, 2);
  else share_in_registers(*call, call->contractions);
}
#else
// A run of one pair's primitives is added at once, which saves most reads and writes of the sums.
enum { RUN = 4 };

INLINE void share_run(const contract_call *call, int first, int length, const real *restrict values) {
  real *to = call->sums + call->items[first].sums;
  const real keep = keep_of(first, call->fresh);
  for (int c = 0; c < call->contractions; c++, to += ACCUMULATORS) {
    real weights[RUN];
    UNROLLED for (int j = 0; j < length; j++)
      weights[j] = splat(call->items[first + j].primitive->weights[c]);
    _Pragma("GCC unroll 4") for (int i = 0; i < ACCUMULATORS; i++) {
      real total = keep * to[i];
      UNROLLED for (int j = 0; j < length; j++) total += weights[j] * values[j * ACCUMULATORS + i];
      to[i] = total;
    }
  }
}

OUTLINE void contract_general(const contract_call *shared) {
  const contract_call call = *shared;
  real *values = call.work + WORK;
  for (int first = 0, length; first < call.count; first += length) {
    length = 0;
    do {
      const int n = first + length;
      const sums out = {values + length * ACCUMULATORS, zeros, splat(0.0)};
      vrr(call.bra, call.items[n].primitive, call.boys + n * (ORDER + 1), out, call.work);
    } while (++length < RUN && first + length < call.count &&
             call.items[first + length].sums == call.items[first].sums);
    if (length == 1) share_run(&call, first, 1, values);
    else if (length == 2) share_run(&call, first, 2, values);
    else if (length == 3) share_run(&call, first, 3, values);
    else share_run(&call, first, RUN, values);
  }
}
#endif

static void contract(const contract_call *shared) {
  if (shared->contractions > 1) {
    contract_general(shared);
    return;
  }
  const contract_call call = *shared;
  for (int n = 0; n < call.count; n++)
    vrr(call.bra, call.items[n].primitive, call.boys + n * (ORDER + 1), sums_of(&call, n), call.work);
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
    for (int i = 0; i < coulombs; i++) add_coulomb(block, ROW, ket, targets + i, 0);
    for (int i = 0; i < exchanges; i++) add_exchange(block, ROW, *ket, targets[i], 0);
  }
}

// The cache compiles this entry point on its own, and only for a job that stores this class.
#ifndef WITHOUT_STORED
#include "digest_stored.h"
#endif
#else
#define digest 0
#endif

#if HAS_STORE
static void store(const finish_call *call, real *blocks) {
  for (int n = 0; n < call->count; n++, blocks += BLOCK) {
    const real *block = transform(call->sums + n * ACCUMULATORS, call->bra,
                                  call->entries[n].separation, blocks, call->work);
    if (block == blocks) continue;
    ROLLED for (int ab = 0; ab < NA * NB; ab++)
      _Pragma("GCC unroll 9") for (int cd = 0; cd < NC * ND; cd++) blocks[ab * NC * ND + cd] = block[ab * ROW + cd];
  }
}
#else
#define store 0
#endif

#if CENTRES
#include "contract_forces.h"

static void forces(const finish_call *shared, const digest_target *targets, int coulombs,
                   int exchanges, void *sink) {
  const finish_call call = *shared;
  real *gamma = call.work + WORK, *space = gamma + BLOCK;
  for (int n = 0; n < call.count; n++) {
    const ket_entry *ket = call.entries + n;
    real *sums = call.sums + n * WEIGHTS * ACCUMULATORS;
    const real *block = transform(sums, call.bra, ket->separation, space, call.work);
    consume(block, gamma, ket, targets, coulombs, exchanges, sink);
  }
}
#else
#define forces 0
#endif

EXPORT const class_kernel rcgc_kernel = {
    ORDER, ACCUMULATORS, WEIGHTS, WORK + (1 + DERIVATIVES) * BLOCK + RUN * ACCUMULATORS,
    {BOYS_TABLE}, 0, boys, contract, digest, store, forces};
