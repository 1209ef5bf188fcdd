#pragma once
// What the driver and a compiled class pass to each other.
#include "vector.h"

// A primitive pair as it is stored. A general contraction's weights follow it.
typedef struct {
  double inverse;    // 1 / p
  double centre[3];  // P
  double offset[3];  // P - A
  double scale;      // the weight of a single contraction, else 1
  double bound;
  double exponents[2];  // twice each shell's
  double weights[];
} ket_primitive;

// One primitive of each of the bra pairs in a batch.
typedef struct {
  real inverse, centre[3], offset[3], scale;
  real exponents[2];  // twice each shell's
} bra_primitive;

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
} contract_call;

// One density's view of a bra contraction. For every AO n, a panel holds D[shell, n] and then
// K[shell, n], so the loop over kets never gathers or scatters.
typedef struct {
  real *first_panel, *second_panel;
  real *bra_coulomb;  // D[a, b] and then J[a, b]
  const double *ket_density;
  double *ket_coulomb;
} digest_target;

typedef struct {
  real *sums;  // may be overwritten
  const ket_entry *entries;
  int count;
  const separation *bra;
  real *work;
} finish_call;

typedef struct {
  real bra[6];    // on A and on B
  double *by_ao;  // takes the kets' reactions
  double exchange_scale;
} force_sink;

typedef struct {
  int order, accumulators;
  int weights;  // a derivative class has its accumulators again for each centre's exponent
  int work;
  void (*contract)(const contract_call *);
  void (*digest)(const finish_call *, const digest_target *, int coulombs, int exchanges);
  void (*store)(const finish_call *, real *blocks);
  void (*forces)(const finish_call *, const digest_target *, int coulombs, int exchanges, force_sink *);
} class_kernel;
