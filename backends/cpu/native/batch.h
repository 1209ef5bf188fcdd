#pragma once
// Contracting one batch of bra pairs with a chunk of ket pairs.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "boys.h"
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
  boys_table boys;
} loaded_class;

INLINE int contractions_of(const pair_group *g) {
  return g->first_contractions * g->second_contractions;
}
INLINE int components_of(const pair_group *g) { return g->first_size * g->second_size; }
INLINE int64_t packed_size(const pair_group *g) { return contractions_of(g) * components_of(g); }
INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE double greater(double a, double b) { return a > b ? a : b; }

INLINE const ket_primitive *primitive_of(const pair_group *g, const shell_pair *pair, int i) {
  return (const ket_primitive *)(g->primitives + pair->primitives + i * g->primitive_stride);
}

enum { BRA_PRIMITIVES, BRA_WEIGHTS, BRA_RATIOS, BRA_FILLED, ITEMS, ENTRIES, SUMS, PARTIAL_SUMS,
       WORK, BOYS, BLOCKS, PANELS, TARGETS, SHELL_WEIGHTS, ROUNDING_WEIGHTS, STORED_ENTRIES, STORED_BLOCKS,
       KET_COULOMB, BY_ATOM, BUFFER_COUNT };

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

enum { MOST_KETS = 64, SUM_BYTES = 12288 };

// Kets that are contracted together. Their accumulators should stay in the first-level cache.
typedef struct {
  const pair_group *group;
  const loaded_class *class;
  double omega, tolerance;
  int capacity, count;
  int ket_row;  // if the ket is differentiated too: how many components its sums have
  int64_t index[MOST_KETS];
  double weight[MOST_KETS];  // the bra's bound times the density that this ket meets
  ket_item *items;
  ket_entry *entries;
  real *sums, *partial_sums, *work, *boys;
  int64_t primitive_quartets;
} ket_chunk;

static int open_chunk(workspace *w, const bra_batch *bra, const pair_group *g,
                      const loaded_class *class, double omega, double tolerance, ket_chunk *chunk) {
  const class_kernel *kernel = class->kernel;
  const size_t per_ket = sizeof(real) * kernel->accumulators * contractions_of(g);
  const size_t per_quartet = per_ket * contractions_of(bra->group) * kernel->weights;
  const int capacity = (int)smaller(MOST_KETS, 1 + SUM_BYTES / per_quartet);
  chunk->group = g, chunk->class = class, chunk->omega = omega, chunk->tolerance = tolerance;
  chunk->capacity = capacity;
  chunk->count = chunk->ket_row = 0, chunk->primitive_quartets = 0;
  chunk->items = reserve(w, ITEMS, (capacity * g->most_primitives + 1) * sizeof(ket_item));
  chunk->entries = reserve(w, ENTRIES, capacity * contractions_of(g) * sizeof(ket_entry));
  chunk->sums = reserve(w, SUMS, capacity * per_quartet);
  chunk->partial_sums = reserve(w, PARTIAL_SUMS, 2 * capacity * per_ket);
  chunk->work = reserve(w, WORK, kernel->work * sizeof(real));
  chunk->boys = reserve(w, BOYS, 2 * BOYS_BLOCK * (kernel->order + 1) * sizeof(real));
  return !w->exhausted;
}

// Every ket's strongest primitive comes first, and starts its sums. The others follow if the
// bra's strongest primitive needs them.
static int list_items(ket_chunk *chunk, float cut) {
  const pair_group *g = chunk->group;
  const int stride = chunk->class->kernel->accumulators * contractions_of(g);
  const int primitive_stride = g->primitive_stride, kets = chunk->count;
  ket_item *items = chunk->items;
  int count = kets;
  for (int k = 0; k < kets; k++) {
    const shell_pair *pair = g->pairs + chunk->index[k];
    const double weight = chunk->weight[k];
    const scalar *record = g->primitives + pair->primitives;
    const ket_primitive *p = (const ket_primitive *)record;
    items[k] = (ket_item){p, k * stride, (float)(weight * p->bound)};
    for (int left = pair->primitive_count - 1; left > 0; left--) {
      p = (const ket_primitive *)(record += primitive_stride);
      const float bound = (float)(weight * p->bound);
      items[count] = (ket_item){p, k * stride, bound};
      count += bound >= cut;
    }
  }
  return count;
}

static int drop_weak_items(ket_item *items, int count, float cut) {
  int kept = 0;
  for (int n = 0; n < count; n++) {
    const float bound = items[n].bound;
    memmove(items + kept, items + n, sizeof *items);
    kept += bound >= cut;
  }
  return kept;
}

// One entry for each contraction of a ket. Returns the place after them.
INLINE ket_entry *add_entries(const pair_group *g, int64_t index, ket_entry *entry) {
  const shell_pair *pair = g->pairs + index;
  int64_t packed = g->packed + index * packed_size(g);
  if (contractions_of(g) == 1) {
    *entry = (ket_entry){pair->separation, pair->first_ao, pair->second_ao, packed};
    return entry + 1;
  }
  for (int c = 0; c < g->first_contractions; c++)
    for (int d = 0; d < g->second_contractions; d++, packed += components_of(g))
      *entry++ = (ket_entry){pair->separation, pair->first_ao + c * g->first_size,
                             pair->second_ao + d * g->second_size, packed};
  return entry;
}

static void list_entries(ket_chunk *chunk) {
  const pair_group g = *chunk->group;
  ket_entry *entry = chunk->entries;
  for (int k = 0; k < chunk->count; k++) entry = add_entries(&g, chunk->index[k], entry);
}

static void add_bra_primitive(const ket_chunk *chunk, const bra_primitive *bra, int count,
                              int fresh, real *sums) {
  const class_kernel *kernel = chunk->class->kernel;
  const boys_table *table = &chunk->class->boys;
  const int order = kernel->order;
  const double omega = chunk->omega, attenuation = omega ? 1 / (omega * omega) : 0;
  for (int start = 0; start < count; start += BOYS_BLOCK) {
    const ket_item *items = chunk->items + start;
    const int n = (int)smaller(BOYS_BLOCK, count - start);
    boys_block(order, table, omega > 0 ? attenuation : 0, bra, items, n, chunk->boys);
    if (omega < 0) {
      real *long_range = chunk->boys + BOYS_BLOCK * (order + 1);
      boys_block(order, table, attenuation, bra, items, n, long_range);
      for (int i = 0; i < n * (order + 1); i++) chunk->boys[i] -= long_range[i];
    }
    const int contractions = contractions_of(chunk->group);
    contract_call call = {bra, items, chunk->boys, n, fresh - start, contractions, sums, chunk->work};
    kernel->contract(&call);
    if (!chunk->ket_row) continue;
    // The sums that are weighted by the ket's first exponent follow the plain ones.
    for (int i = 0; i < n * (order + 1); i++) chunk->boys[i] *= items[i / (order + 1)].primitive->exponents[0];
    call.sums += chunk->count * contractions * kernel->accumulators;
    kernel->contract(&call);
  }
}

// Shares one bra primitive's sums among the bra's contractions, and clears them.
static void spread(real *restrict partial, real *restrict sums, int length, const real *weights,
                   int contractions, int fresh) {
  for (int c = 0; c < contractions; c++, sums += length) {
    const real weight = weights[c];
    if (fresh) for (int i = 0; i < length; i++) sums[i] = weight * partial[i];
    else for (int i = 0; i < length; i++) sums[i] += weight * partial[i];
  }
  memset(partial, 0, length * sizeof(real));
}

// The same for a derivative class, where each ket's sums are also weighted by each exponent.
static void spread_with_exponents(const bra_batch *bra, int primitive, const ket_chunk *chunk) {
  const class_kernel *kernel = chunk->class->kernel;
  const int contractions = contractions_of(bra->group), length = kernel->accumulators;
  const int entries = chunk->count * contractions_of(chunk->group), of_ket = chunk->ket_row ? 2 : 1;
  const int weights = kernel->weights / of_ket, row = chunk->ket_row ? chunk->ket_row : length;
  const real alpha = bra->primitives[primitive].exponents[0], beta = bra->primitives[primitive].exponents[1];
  real *restrict sums = chunk->sums;
  for (int c = 0; c < contractions; c++) {
    const real own = contractions > 1 ? bra->weights[primitive * contractions + c] : splat(1.0);
    const real factors[] = {own, own * alpha, own * beta, own * alpha * alpha, own * alpha * beta, own * beta * beta};
    for (int entry = 0; entry < entries; entry++)
      for (int w = 0; w < weights; w++)
        for (int start = 0; start < length; start += row)
          for (int v = 0; v < of_ket; v++, sums += row) {
            const real *restrict partial = chunk->partial_sums + (v * entries + entry) * length + start;
            if (primitive) for (int i = 0; i < row; i++) sums[i] += factors[w] * partial[i];
            else for (int i = 0; i < row; i++) sums[i] = factors[w] * partial[i];
          }
  }
  memset(chunk->partial_sums, 0, of_ket * entries * length * sizeof(real));
}

INLINE int sums_length(const ket_chunk *chunk) {
  const class_kernel *kernel = chunk->class->kernel;
  return chunk->count * contractions_of(chunk->group) * kernel->accumulators * kernel->weights;
}

// Leaves sums[bra contraction][ket][ket contraction][component].
static void contract_chunk(const bra_batch *bra, ket_chunk *chunk) {
  const int contractions = contractions_of(bra->group);
  int count = 0;
  for (int i = 0; i < bra->primitive_count; i++) {
    const float cut = chunk->tolerance > 0 ? (float)(chunk->tolerance / bra->ratios[i]) : 0;
    count = i ? drop_weak_items(chunk->items, count, cut) : list_items(chunk, cut);
    if (!count) break;
    chunk->primitive_quartets += count * bra->filled[i];
    if (chunk->class->kernel->weights > 1) {
      add_bra_primitive(chunk, bra->primitives + i, count, 0, chunk->partial_sums);
      spread_with_exponents(bra, i, chunk);
    } else if (contractions == 1) {
      add_bra_primitive(chunk, bra->primitives + i, count, i ? 0 : chunk->count, chunk->sums);
    } else {
      add_bra_primitive(chunk, bra->primitives + i, count, 0, chunk->partial_sums);
      spread(chunk->partial_sums, chunk->sums, sums_length(chunk), bra->weights + i * contractions,
             contractions, i == 0);
    }
  }
  list_entries(chunk);
}

INLINE finish_call finish_of(const bra_batch *bra, const ket_chunk *chunk, int bra_contraction) {
  return (finish_call){chunk->sums + bra_contraction * sums_length(chunk), chunk->entries,
                       chunk->count * contractions_of(chunk->group), &bra->separation, chunk->work};
}
