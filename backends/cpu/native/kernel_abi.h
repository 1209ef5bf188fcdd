#pragma once
// What the driver and a compiled class pass to each other.
#include "vector.h"

enum { BOYS_BLOCK = 32, MOST_ORDERS = 27 };
// A reversed kernel gives the derivatives by A - B, C - D and A - C.
enum { GRADIENT = 9 };

// A primitive pair as it is stored. A general contraction's weights follow it.
typedef struct {
  scalar inverse;    // 1 / p
  scalar centre[3];  // P
  scalar offset[3];  // P - A
  scalar scale;      // the weight of a single contraction, else 1
  scalar bound;
  scalar exponents[2];  // twice each shell's
#if SINGLE
  scalar remainder[3];  // what rounding took from P
#endif
  scalar weights[];
} ket_primitive;

// One primitive of each of the bra pairs in a batch.
typedef struct {
  real inverse, centre[3], offset[3], scale;
  real exponents[2];  // twice each shell's
#if SINGLE
  real remainder[3];
#endif
} bra_primitive;

// P - Q. In FP32 too it is the rounded difference, not the difference of rounded coordinates.
INLINE real gap(const bra_primitive *bra, const ket_primitive *ket, int axis) {
#if SINGLE
  return (bra->centre[axis] - ket->centre[axis]) + (bra->remainder[axis] - ket->remainder[axis]);
#else
  return bra->centre[axis] - ket->centre[axis];
#endif
}

typedef struct __attribute__((unused)) {
  real R_x, R_y, R_z;
} separation;

// A ket primitive that has passed screening.
typedef struct {
  const ket_primitive *primitive;
  int sums;  // where its pair's accumulators begin
  float bound;
} ket_item;

// One contraction of a ket pair, ready for its HRR.
typedef struct {
  const double *separation;
  int first_ao, second_ao;
  long long packed;
} ket_entry;

typedef struct {
  const bra_primitive *bra;
  const ket_item *items;
  const real *boys;  // ORDER + 1 values for each item
  int count;
  int fresh;         // this many leading items start their sums
  int contractions;  // of a ket pair
  real *sums;
  real *work;
  const real *seeds;  // in reverse mode: laid out as the sums are
  real *gradients;    // one for each ket pair
} contract_call;

// One density's view of a bra contraction. For every AO n, a panel holds D[shell, n] and then
// K[shell, n], so the loop over kets never gathers or scatters.
typedef struct {
  real *first_panel, *second_panel;
  real *bra_coulomb;  // D[a, b] and then J[a, b]
  const scalar *ket_density;
  double *ket_coulomb;
} digest_target;

typedef struct {
  real *sums;  // may be overwritten
  const ket_entry *entries;
  int count;
  const separation *bra;
  real *work;
  real *seeds, *tapes;  // in reverse mode: for each entry
} finish_call;

typedef struct {
  real bra[6];    // on A and on B
  double *by_ao;  // takes the kets' reactions
  const double *product_weights;
} force_sink;

// Takes the place of a force_sink for derivative matrices and the Hessian.
typedef struct {
  const double *product_weights;
  const int *atoms;  // of each AO
  real *by_atom;     // the Hessian's sums: [an atom of the ket][derivative]
  // Where each lane adds its share of the kets' J, for A and for B: [axis][density][packed]. Or null.
  double *ket_coulomb[2][LANES];
  long long packed;
} derivative_sink;

// Digests blocks that were stored: the one for entry n is blocks[n] + offset.
typedef void stored_digest(const ket_entry *entries, real *const *blocks, long offset, int count,
                           const digest_target *, int coulombs, int exchanges);

typedef struct {
  int order, accumulators;
  int weights;  // a derivative class has its accumulators again for each product of exponents
  int work;
  int boys_table[5];  // the dialect's `BoysTable`, whose rows the loader makes
  int tape;           // what a reversed kernel keeps of a quartet, from `seed` to `finish`
  // For up to BOYS_BLOCK items. `attenuation` is 1 / omega^2 for erf(omega r) / r, and 0 for 1 / r.
  void (*boys)(const scalar *rows, double attenuation, const bra_primitive *, const ket_item *, int count, real *out);
  void (*contract)(const contract_call *);
  void (*digest)(const finish_call *, const digest_target *, int coulombs, int exchanges);
  void (*store)(const finish_call *, real *blocks);
  void (*forces)(const finish_call *, const digest_target *, int coulombs, int exchanges, void *sink);
  // A reversed kernel has these in place of the three above. Without an HRR it has no `finish`, and makes no sums.
  void (*seed)(const finish_call *, const digest_target *, int coulombs, int exchanges, const double *product_weights);
  void (*finish)(const finish_call *, int contractions, real *gradients);
} class_kernel;
