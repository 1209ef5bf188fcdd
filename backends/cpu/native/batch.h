#pragma once
// Shell pairs, a thread's memory, and a batch of bra pairs in the lanes of a vector.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "kernel_abi.h"
#include "subnormals.h"

typedef struct {
  double separation[3];
  double bound;
  int64_t primitives;  // offset into the group's array, in its elements
  int32_t primitive_count;
  int32_t run_end;  // bounds fall from here up to that pair
  int32_t first_shell, second_shell, first_ao, second_ao;
} shell_pair;

// Pairs with the same angular momenta and numbers of contractions.
typedef struct {
  const shell_pair *pairs;
  const scalar *primitives;
  int64_t count;
  int64_t first_pair, packed;  // where the group begins among all pairs, and in packed matrices
  int32_t first_size, second_size, first_contractions, second_contractions;
  int32_t primitive_stride, most_primitives;
} pair_group;

typedef struct {
  const class_kernel *kernel;
  const scalar *boys_rows;
} loaded_class;

INLINE int contractions_of(const pair_group *g) {
  return g->first_contractions * g->second_contractions;
}
INLINE int components_of(const pair_group *g) { return g->first_size * g->second_size; }
INLINE int64_t packed_size(const pair_group *g) { return contractions_of(g) * components_of(g); }
INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE double lesser(double a, double b) { return a < b ? a : b; }
INLINE double greater(double a, double b) { return a > b ? a : b; }

INLINE const ket_primitive *primitive_of(const pair_group *g, const shell_pair *pair, int i) {
  return (const ket_primitive *)(g->primitives + pair->primitives + i * g->primitive_stride);
}

enum { BRA_PRIMITIVES, BRA_WEIGHTS, BRA_RATIOS, BRA_FILLED, ITEMS, ENTRIES, SUMS, PARTIAL_SUMS,
       ITEM_SUMS, MIXING_WEIGHTS, WORK, BOYS, BLOCKS, PANELS, TARGETS, SHELL_WEIGHTS, ROUNDING_WEIGHTS,
       NEARNESS, STORED_ENTRIES, STORED_BLOCKS, KET_COULOMB, BY_ATOM, SEEDS, MIXED_SEEDS, TAPES, GRADIENTS,
       BUFFER_COUNT };

// One thread's memory. A buffer is zero when it is new, and only grows.
typedef struct {
  void *data[BUFFER_COUNT];
  size_t bytes[BUFFER_COUNT];
  int exhausted;
} workspace;

static void *reserve(workspace *w, int buffer, size_t bytes) {
  if (bytes > w->bytes[buffer]) {
    free(w->data[buffer]);
    bytes = (bytes + 63) / 64 * 64;
    w->data[buffer] = aligned_alloc(64, bytes);
    w->bytes[buffer] = w->data[buffer] ? bytes : 0;
    if (w->data[buffer]) memset(w->data[buffer], 0, bytes);
    else w->exhausted = 1;
  }
  return w->data[buffer];
}

static int release(workspace *w) {
  for (int i = 0; i < BUFFER_COUNT; i++) free(w->data[i]);
  return w->exhausted;
}

// Consecutive pairs that share a vector. Each is dealt over `share` lanes, primitive by primitive.
typedef struct {
  int64_t group, first, pairs, share;
} batch_plan;

typedef struct {
  separation separation;
  const pair_group *group;
  const shell_pair *pairs;
  int64_t first;
  int count, share, primitive_count;
  bra_primitive *primitives;
  real *weights;   // of a general contraction
  double *ratios;  // the most that a primitive's bound is of its pair's, in any lane
  int *filled;     // lanes that hold a primitive
} bra_batch;

// Lanes without a pair or a primitive get weight zero.
static int load_batch(workspace *w, const pair_group *g, int64_t first, int share, bra_batch *batch) {
  const int contractions = contractions_of(g), most = g->most_primitives;
  *batch = (bra_batch){.group = g, .pairs = g->pairs + first, .first = first, .share = share,
                       .count = (int)smaller(LANES / share, g->count - first)};
  batch->primitives = reserve(w, BRA_PRIMITIVES, most * sizeof(bra_primitive));
  batch->weights = reserve(w, BRA_WEIGHTS, most * contractions * sizeof(real));
  batch->ratios = reserve(w, BRA_RATIOS, most * sizeof(double));
  batch->filled = reserve(w, BRA_FILLED, most * sizeof(int));
  if (w->exhausted) return 0;
  for (int lane = 0; lane < batch->count * share; lane++) {
    const shell_pair *pair = batch->pairs + lane / share;
    const int rounds = (pair->primitive_count + share - 1) / share;
    if (rounds > batch->primitive_count) batch->primitive_count = rounds;
    batch->separation.R_x[lane] = pair->separation[0];
    batch->separation.R_y[lane] = pair->separation[1];
    batch->separation.R_z[lane] = pair->separation[2];
  }
  for (int i = 0; i < batch->primitive_count; i++) {
    bra_primitive *to = batch->primitives + i;
    batch->ratios[i] = batch->filled[i] = 0;
    for (int lane = 0; lane < LANES; lane++) {
      const int has_pair = lane / share < batch->count, own = i * share + lane % share;
      const shell_pair *pair = batch->pairs + (has_pair ? lane / share : 0);
      const int present = has_pair && own < pair->primitive_count;
      const ket_primitive *from = primitive_of(g, pair, present ? own : 0);
      to->inverse[lane] = from->inverse;
      to->exponents[0][lane] = from->exponents[0];
      to->exponents[1][lane] = from->exponents[1];
      to->scale[lane] = present ? from->scale : 0;
      for (int axis = 0; axis < 3; axis++) {
        to->centre[axis][lane] = from->centre[axis];
        to->offset[axis][lane] = from->offset[axis];
#if SINGLE
        to->remainder[axis][lane] = from->remainder[axis];
#endif
      }
      for (int c = 0; contractions > 1 && c < contractions; c++)
        batch->weights[i * contractions + c][lane] = from->weights[c];
      batch->filled[i] += present;
      if (present && pair->bound > 0)
        batch->ratios[i] = greater(batch->ratios[i], from->bound / pair->bound);
    }
  }
  return 1;
}

static void scale_batch(bra_batch *bra, scalar factor) {
  for (int i = 0; i < bra->primitive_count; i++) bra->primitives[i].scale *= factor;
}
