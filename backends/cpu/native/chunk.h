#pragma once
// Kets that are contracted together, and the lists of their primitives.
#include "batch.h"

// Accumulators should stay in the first-level cache. MIXED primitives are weighted in one pass.
enum { MOST_KETS = 64, SUM_BYTES = 12288, MOST_SUMMED_ITEMS = 64, MIXED = 4 };

typedef struct {
  const pair_group *group;
  const loaded_class *class;
  double omega, tolerance;
  int capacity, count;
  int ket_row;       // if the ket is differentiated too: how many components its sums have
  int summed_items;  // if the bra is contracted first: how many ket primitives go together; else 0
  int64_t index[MOST_KETS];
  double weight[MOST_KETS];  // the bra's bound times the density that this ket meets
  ket_item *items;
  ket_entry *entries;
  real *sums, *partial_sums, *item_sums, *mixing_weights, *work, *boys;
  // In reverse mode. The seeds of a general bra are mixed for each of its primitives.
  real *seeds, *mixed_seeds, *tapes, *gradients;
  int64_t primitive_quartets;
} ket_chunk;

// The cost model of the orientation, in operations for one accumulator. The side that is contracted
// first pays for its contractions in every primitive quartet, and the other only once a primitive.
static int is_bra_first(const bra_batch *bra, const pair_group *kets, const class_kernel *kernel) {
  const double n = bra->primitive_count, m = kets->most_primitives;
  const double own = contractions_of(bra->group), other = contractions_of(kets);
  // Fewer sums than a (ps|ps) block's stay in registers, where weighting them is nearly free.
  if (other == 1 || kernel->weights > 1 || kernel->seed || kernel->accumulators < 9) return 0;
  const double ket_first = n * m * (1 + other) + (own > 1) * n * other * own;
  const double bra_first = (own > 1) * n * m * (1 + own) + m * own * (1 + other);
  return bra_first < ket_first;
}

static int open_chunk(workspace *w, const bra_batch *bra, const pair_group *g,
                      const loaded_class *class, double omega, double tolerance, ket_chunk *chunk) {
  const class_kernel *kernel = class->kernel;
  const size_t per_item = sizeof(real) * kernel->accumulators, own = contractions_of(bra->group);
  const size_t per_ket = per_item * contractions_of(g), per_quartet = per_ket * own * kernel->weights;
  const int capacity = (int)smaller(MOST_KETS, 1 + SUM_BYTES / per_quartet);
  const int64_t fitting = (1 + SUM_BYTES / (MIXED * per_item * own)) * MIXED;
  const int64_t summed = is_bra_first(bra, g, kernel) ? smaller(MOST_SUMMED_ITEMS, fitting) : 0;
  chunk->group = g, chunk->class = class, chunk->omega = omega, chunk->tolerance = tolerance;
  chunk->capacity = capacity, chunk->summed_items = (int)summed;
  chunk->count = chunk->ket_row = 0, chunk->primitive_quartets = 0;
  chunk->items = reserve(w, ITEMS, (capacity * g->most_primitives + 1) * sizeof(ket_item));
  chunk->entries = reserve(w, ENTRIES, capacity * contractions_of(g) * sizeof(ket_entry));
  chunk->sums = reserve(w, SUMS, capacity * per_quartet);
  chunk->partial_sums = reserve(w, PARTIAL_SUMS, MIXED * (summed ? summed * per_item : capacity * per_ket));
  chunk->item_sums = reserve(w, ITEM_SUMS, summed * own * per_item);
  chunk->mixing_weights = reserve(w, MIXING_WEIGHTS, MIXED * (own + contractions_of(g)) * sizeof(real));
  chunk->work = reserve(w, WORK, kernel->work * sizeof(real));
  chunk->boys = reserve(w, BOYS, 2 * BOYS_BLOCK * (kernel->order + 1) * sizeof(real));
  chunk->seeds = chunk->mixed_seeds = chunk->tapes = chunk->gradients = 0;
  if (kernel->seed) {
    chunk->seeds = reserve(w, SEEDS, capacity * per_quartet);
    chunk->mixed_seeds = own > 1 ? reserve(w, MIXED_SEEDS, capacity * per_ket) : chunk->seeds;
    chunk->tapes = reserve(w, TAPES, (capacity * own * contractions_of(g) * kernel->tape + 1) * sizeof(real));
    chunk->gradients = reserve(w, GRADIENTS, capacity * GRADIENT * sizeof(real));
  }
  return !w->exhausted;
}

// What an item's bound must reach to meet this primitive of the bra.
INLINE float cut_of(const bra_batch *bra, const ket_chunk *chunk, int primitive) {
  return chunk->tolerance > 0 ? (float)(chunk->tolerance / bra->ratios[primitive]) : 0;
}

// Every ket's strongest primitive comes first, and starts its sums. The others follow if the
// bra's strongest primitive needs them.
static int list_strongest_first(ket_chunk *chunk, float cut) {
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

// The same, ket after ket.
static int list_by_ket(ket_chunk *chunk, float cut) {
  const pair_group g = *chunk->group;
  const int stride = chunk->class->kernel->accumulators * contractions_of(&g);
  int count = 0;
  for (int k = 0; k < chunk->count; k++) {
    const shell_pair *pair = g.pairs + chunk->index[k];
    for (int j = 0; j < pair->primitive_count; j++) {
      const ket_primitive *p = primitive_of(&g, pair, j);
      const float bound = (float)(chunk->weight[k] * p->bound);
      chunk->items[count] = (ket_item){p, k * stride, bound};
      count += bound >= cut;
    }
  }
  return count;
}

static int drop_negligible(ket_item *items, int count, float cut) {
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

INLINE int sums_length(const ket_chunk *chunk) {
  const class_kernel *kernel = chunk->class->kernel;
  return chunk->count * contractions_of(chunk->group) * kernel->accumulators * kernel->weights;
}

INLINE finish_call finish_of(const bra_batch *bra, const ket_chunk *chunk, int bra_contraction) {
  const long first = bra_contraction * (long)sums_length(chunk), entries = chunk->count * contractions_of(chunk->group);
  finish_call call = {chunk->sums + first, chunk->entries, (int)entries, &bra->separation, chunk->work};
  if (chunk->seeds)
    call.seeds = chunk->seeds + first, call.tapes = chunk->tapes + bra_contraction * entries * chunk->class->kernel->tape;
  return call;
}
