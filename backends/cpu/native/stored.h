#pragma once
// Blocks of integrals that are computed when they are first needed, and then kept.
#include "job.h"

// Blocks are computed for a density this many times the present one, so most stay good.
enum { HEADROOM = 4 };

typedef struct {
  uint32_t place;  // in vectors from the start of the store; 0 if there are no blocks
  float neglected;  // primitives with a bound below this were left out
} stored_ket;

// One bra batch's part of the store, for one group of kets.
typedef struct {
  stored_ket *table;  // null if this class is not stored
  int64_t *allowance;
  stored_digest *digest;
  ket_entry *entries;
  real **blocks;
} shelf;

// Zeroed memory, or null if the store or the class has had its share.
static void *take(block_store *store, int64_t *allowance, int64_t bytes) {
  bytes = (bytes + sizeof(real) - 1) / sizeof(real) * sizeof(real);
  if (__atomic_load_n(allowance, __ATOMIC_RELAXED) < bytes) return 0;
  if (__atomic_load_n(&store->used, __ATOMIC_RELAXED) + bytes > store->capacity) return 0;
  __atomic_fetch_sub(allowance, bytes, __ATOMIC_RELAXED);
  const int64_t start = __atomic_fetch_add(&store->used, bytes, __ATOMIC_RELAXED);
  return start + bytes <= store->capacity ? store->memory + start : 0;
}

static shelf open_shelf(workspace *w, const jk_job *job, const batch_plan *plan, int64_t ket_group) {
  const int64_t class = plan->group * job->group_count + ket_group;
  if (!job->store || !job->digests[class]) return (shelf){0};
  const pair_group *g = job->groups + ket_group;
  void **slot = job->tables + job->batch_numbers[plan - job->batches] * job->group_count + ket_group;
  shelf own = {__atomic_load_n(slot, __ATOMIC_ACQUIRE), job->store->allowances + class, job->digests[class]};
  if (!own.table) {
    const int64_t kets = ket_group == plan->group ? plan->first + plan->pairs : g->count;
    void *fresh = take(job->store, own.allowance, kets * sizeof(stored_ket)), *other = 0;
    // Another thread may have this batch with other kets.
    own.table = __atomic_compare_exchange_n(slot, &other, fresh, 0, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE) ? fresh : other;
  }
  own.entries = reserve(w, STORED_ENTRIES, MOST_KETS * contractions_of(g) * sizeof(ket_entry));
  own.blocks = reserve(w, STORED_BLOCKS, MOST_KETS * contractions_of(g) * sizeof(real *));
  return w->exhausted ? (shelf){0} : own;
}

// Computes the chunk. Each ket's blocks go to the store if it has a place there, else to J and K.
static void fill_store(const jk_job *job, const bra_batch *bra, const bra_matrices *m, ket_chunk *chunk,
                       const shelf *own) {
  const int entries = contractions_of(chunk->group);
  const int64_t per_contraction = components_of(bra->group) * packed_size(chunk->group);
  contract_chunk(bra, chunk);
  for (int c = 0; c < contractions_of(bra->group); c++) {
    const finish_call all = finish_of(bra, chunk, c);
    for (int k = 0; k < chunk->count; k++) {
      const finish_call call = {all.sums + k * entries * chunk->class->kernel->accumulators,
                                all.entries + k * entries, entries, all.bra, all.work};
      const uint32_t place = own->table[chunk->index[k]].place;
      if (place) chunk->class->kernel->store(&call, (real *)job->store->memory + place + c * per_contraction);
      else chunk->class->kernel->digest(&call, m->targets + c * m->densities, (int)job->coulombs, (int)job->exchanges);
    }
  }
  chunk->count = 0;
}

// Takes the chunk's kets from the store, after computing those that it lacks or holds too coarsely.
static void digest_stored(const jk_job *job, const bra_batch *bra, const bra_matrices *m, ket_chunk *chunk,
                          shelf *own) {
  const pair_group g = *chunk->group;
  const int64_t block = components_of(bra->group) * components_of(&g);
  const int64_t per_contraction = block * contractions_of(&g);
  const int64_t bytes = per_contraction * contractions_of(bra->group) * sizeof(real);
  const int kets = chunk->count;
  real *const memory = (real *)job->store->memory, **next = own->blocks;
  ket_entry *entry = own->entries;
  chunk->count = 0;
  for (int k = 0; k < kets; k++) {
    const int64_t index = chunk->index[k];
    stored_ket *ket = own->table + index;
    double weight = chunk->weight[k];
    if (__builtin_expect(!ket->place || ket->neglected * weight > job->tolerance, 0)) {
      real *fresh = ket->place ? 0 : take(job->store, own->allowance, bytes);
      if (fresh) ket->place = fresh - memory;
      if (ket->place) weight *= HEADROOM, ket->neglected = job->tolerance ? job->tolerance / weight : 0;
      chunk->index[chunk->count] = index, chunk->weight[chunk->count] = weight;
      if (++chunk->count == chunk->capacity) fill_store(job, bra, m, chunk, own);
      if (!ket->place) continue;
    }
    entry = add_entries(&g, index, entry);
    for (int c = 0; c < contractions_of(&g); c++) *next++ = memory + ket->place + c * block;
  }
  if (chunk->count) fill_store(job, bra, m, chunk, own);
  for (int c = 0; c < contractions_of(bra->group); c++)
    own->digest(own->entries, own->blocks, c * per_contraction, (int)(next - own->blocks),
                m->targets + c * m->densities, (int)job->coulombs, (int)job->exchanges);
}
