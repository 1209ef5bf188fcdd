#pragma once
// The J/K build. Every thread runs rcgc_jk on the same job and draws tasks from its counter.
#include "panels.h"
#include "screen.h"
#include "stored.h"

// A task pairs a bra batch with the kets in one block of the packed matrix. A thread's private
// J is one block. Every task fills panels as long as the AOs, so a block grows with them too.
#ifndef KET_BLOCK
#define KET_BLOCK (512 * (job->aos > 512 ? job->aos : 512))
#endif

static void digest_chunk(const jk_job *job, const bra_batch *bra, const bra_matrices *m, ket_chunk *chunk) {
  contract_chunk(bra, chunk);
  for (int c = 0; c < contractions_of(bra->group); c++) {
    const finish_call call = finish_of(bra, chunk, c);
    chunk->class->kernel->digest(&call, m->targets + c * m->densities, (int)job->coulombs,
                                 (int)job->exchanges);
  }
}

static void digest_range(jk_job *job, const bra_batch *bra, bra_matrices *m, ket_chunk *chunk,
                         shelf *own, sieve kets, class_work *work) {
  while (kets.next < kets.end && !is_cancelled(job)) {
    screen(job, m, chunk, &kets, own->table ? MOST_KETS : chunk->capacity, 0);
    if (!chunk->count) continue;
    work->quartets += chunk->count * bra->count;
    load_matrices(job, bra, m);
    if (own->table) digest_stored(job, bra, m, chunk, own);
    else digest_chunk(job, bra, m, chunk);
  }
}

// The first of a group's pairs that begins at or after this place in the packed matrix.
static int64_t pair_at(const pair_group *g, int64_t packed) {
  if (packed <= g->packed) return 0;
  return smaller(g->count, (packed - g->packed + packed_size(g) - 1) / packed_size(g));
}

static void run_task(workspace *w, jk_job *job, const batch_plan *plan, int64_t low,
                     double *ket_coulomb, int64_t block_size, class_work *work) {
  const int64_t bra_group = plan->group, first = plan->first;
  bra_batch bra;
  bra_matrices m;
  ket_chunk chunk;
  if (!load_batch(w, job->groups + bra_group, first, (int)plan->share, &bra)) return;
  if (!place_matrices(w, job, &bra, ket_coulomb - low, block_size, &m)) return;
  weigh_batch(job, &bra, 0, &m);
  for (int64_t ket_group = 0; ket_group <= bra_group; ket_group++) {
    const pair_group *g = job->groups + ket_group;
    const int64_t class = bra_group * job->group_count + ket_group;
    const int64_t begin = pair_at(g, low), end = pair_at(g, low + KET_BLOCK);
    const double limit = limit_of(job, bra_group, ket_group);
    if (begin >= end || (SINGLE && !limit) || !job->classes[class].kernel) continue;
    const double start = now();
    if (!open_chunk(w, &bra, g, job->classes + class, job->omega, job->tolerance, &chunk)) return;
    shelf own = open_shelf(w, job, plan, ket_group);
    const int64_t others = ket_group < bra_group ? end : smaller(end, cohort_start(&bra));
    digest_range(job, &bra, &m, &chunk, &own, (sieve){begin, others, limit}, work + class);
    // The two precisions cut a cohort into different batches, so FP64 takes all of its own kets.
    if (ket_group == bra_group && !SINGLE) {
      const sieve earlier = {begin > others ? begin : others, smaller(end, first)};
      digest_range(job, &bra, &m, &chunk, &own, earlier, work + class);
      // Pairs of one batch meet each other twice, as bra and as ket, and themselves once.
      scale_batch(&bra, 0.5);
      const sieve itself = {begin > first ? begin : first, smaller(end, first + bra.count)};
      digest_range(job, &bra, &m, &chunk, &own, itself, work + class);
    }
    work[class].primitive_quartets += chunk.primitive_quartets;
    work[class].seconds += now() - start;
  }
  if (m.is_loaded) flush_matrices(job, &bra, &m);
}

static void flush_block(jk_job *job, double *block, int64_t low, int64_t block_size) {
  const int64_t length = smaller(block_size, job->packed - low);
  lock(job->locks + job->shells);
  for (int64_t n = 0; n < job->coulombs; n++)
    for (int64_t i = 0; i < length; i++) {
      job->packed_coulomb[n * job->packed + low + i] += block[n * block_size + i];
      block[n * block_size + i] = 0;
    }
  unlock(job->locks + job->shells);
}

// What a batch costs, in bra primitives. Each contraction's HRR and digestion count for one.
static double batch_cost(const pair_group *g, int64_t first, int share) {
  return (g->pairs[first].primitive_count + share - 1) / share + contractions_of(g);
}

// Long contractions that are few, or much longer than the next, would leave lanes idle. They are
// dealt over several lanes where that pays. Fills at most one plan for each pair.
EXPORT int64_t rcgc_plan_batches(const pair_group *groups, int64_t group_count, batch_plan *plans) {
  batch_plan *plan = plans;
  for (const pair_group *g = groups; g < groups + group_count; g++)
    for (int64_t first = 0; first < g->count; first += plan++->pairs) {
      double best = 0;
      for (int share = 1; share <= LANES; share *= 2) {
        const int64_t pairs = smaller(LANES / share, g->count - first);
        if (first % COHORT + pairs > COHORT) continue;
        double useful = 0;
        for (int64_t i = first; i < first + pairs; i++) useful += batch_cost(g, i, 1);
        if (useful / batch_cost(g, first, share) <= best) continue;
        best = useful / batch_cost(g, first, share);
        *plan = (batch_plan){g - groups, first, pairs, share};
      }
    }
  return plan - plans;
}

// Returns nonzero if memory ran out.
EXPORT int rcgc_jk(jk_job *job, class_work *work) {
  const unsigned mode = flush_subnormals();
  workspace w = {0};
  const int64_t batches = job->batch_count;
  int64_t block_size = 0, low = 0;
  for (const pair_group *g = job->groups; g < job->groups + job->group_count; g++)
    if (packed_size(g) > block_size) block_size = packed_size(g);
  block_size = smaller(block_size + KET_BLOCK, job->packed);
  __atomic_store_n(&job->task_count, batches * ((job->packed - 1) / KET_BLOCK + 1), __ATOMIC_RELAXED);
  double *block = reserve(&w, KET_COULOMB, (job->coulombs * block_size + 1) * sizeof(double));
  while (!w.exhausted && !is_cancelled(job)) {
    const int64_t task = __atomic_fetch_add(&job->next_task, 1, __ATOMIC_RELAXED);
    if (task / batches * KET_BLOCK != low) {
      flush_block(job, block, low, block_size);
      low = task / batches * KET_BLOCK;
    }
    if (low >= job->packed) break;
    // The last batches meet the most kets. Starting with them leaves short tasks for the end.
    const batch_plan *plan = job->batches + batches - 1 - task % batches;
    if (pair_at(job->groups + plan->group, low) < plan->first + plan->pairs)
      run_task(&w, job, plan, low, block, block_size, work);
  }
  restore_subnormals(mode);
  return release(&w);
}
