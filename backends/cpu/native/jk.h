#pragma once
// The J/K build. Every thread runs rcgc_jk on the same job and draws tasks from its counter.
#include <sched.h>
#include <time.h>

#include "batch.h"

// A task pairs a bra batch with the kets in one block of the packed matrix. A thread's private
// J is one block. Every task fills panels as long as the AOs, so a block grows with them too.
#ifndef KET_BLOCK
#define KET_BLOCK (512 * (job->aos > 512 ? job->aos : 512))
#endif

typedef struct {
  const pair_group *groups;
  const batch_plan *batches;
  const loaded_class *classes;   // [bra group][ket group], and for forces a second such table
  const double *densities;       // [exchanges][aos][aos]
  const double *packed_densities;  // [coulombs][packed]
  const double *shell_weights;   // [shells][shells]: the largest density that K reads
  const double *pair_weights;    // [pairs]: the same for J
  double *exchange, *packed_coulomb;
  char *locks;                   // one for each shell's rows of K, and one for J
  int64_t group_count, batch_count, aos, shells, packed, coulombs, exchanges;
  double largest_pair_weight, tolerance, omega, exchange_scale;
  int64_t task_count, next_task, cancelled;
} jk_job;

typedef struct {
  double seconds, quartets, primitive_quartets;
} class_work;

static void lock(char *flag) {
  while (__atomic_test_and_set(flag, __ATOMIC_ACQUIRE)) sched_yield();
}
static void unlock(char *flag) { __atomic_clear(flag, __ATOMIC_RELEASE); }

static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + 1e-9 * t.tv_nsec;
}

// A bra batch's share of D, J and K, with lanes interleaved.
typedef struct {
  real *first_panels, *second_panels, *coulomb;
  digest_target *targets;  // [bra contraction][density]
  double *shell_weights;   // over lanes, the largest bound times the density K reads with a shell
  double bound, coulomb_weight, largest_weight;
  int densities;
} bra_matrices;

// Copies one shell's rows of D into its panels, or adds the panels' K to its rows.
static void exchange_rows(const jk_job *job, real *panels, int size, int contractions, int lane,
                          int shell, int64_t first_ao, int is_flush) {
  const int64_t aos = job->aos, stride = 2 * size * LANES;
  if (is_flush) lock(job->locks + shell);
  for (int64_t n = 0; n < job->exchanges; n++)
    for (int c = 0; c < contractions; c++, panels += 2 * size * aos) {
      const int64_t rows = (n * aos + first_ao + c * size) * aos;
      double *entry = (double *)(panels + (is_flush ? size : 0)) + lane;
      const double *restrict density = job->densities + rows;
      double *restrict exchange = job->exchange + rows;
      // Blocks of columns keep the panel's lines in cache from one row to the next.
      for (int64_t start = 0; start < aos; start += 32)
        for (int64_t i = 0, end = smaller(aos, start + 32); i < size; i++) {
          if (is_flush) for (int64_t j = start; j < end; j++) exchange[i * aos + j] += entry[j * stride + i * LANES];
          else for (int64_t j = start; j < end; j++) entry[j * stride + i * LANES] = density[i * aos + j];
        }
    }
  if (is_flush) unlock(job->locks + shell);
}

static void transfer(const jk_job *job, const bra_batch *bra, bra_matrices *m, int is_flush) {
  const pair_group *g = bra->group;
  const int components = components_of(g);
  for (int lane = 0; lane < bra->count * bra->share; lane++) {
    const shell_pair *pair = bra->pairs + lane / bra->share;
    exchange_rows(job, m->first_panels, g->first_size, g->first_contractions, lane,
                  pair->first_shell, pair->first_ao, is_flush);
    exchange_rows(job, m->second_panels, g->second_size, g->second_contractions, lane,
                  pair->second_shell, pair->second_ao, is_flush);
    if (is_flush) lock(job->locks + job->shells);
    real *block = m->coulomb;
    for (int64_t n = 0; n < job->coulombs; n++) {
      int64_t at = n * job->packed + g->packed + (pair - g->pairs) * packed_size(g);
      for (int c = 0; c < contractions_of(g); c++, block += 2 * components)
        for (int i = 0; i < components; i++, at++) {
          if (is_flush) job->packed_coulomb[at] += block[components + i][lane];
          else block[i][lane] = job->packed_densities[at];
        }
    }
    if (is_flush) unlock(job->locks + job->shells);
  }
}

static void weigh_densities(const jk_job *job, const bra_batch *bra, bra_matrices *m) {
  memset(m->shell_weights, 0, job->shells * sizeof(double));
  m->bound = m->coulomb_weight = 0;
  for (const shell_pair *pair = bra->pairs; pair < bra->pairs + bra->count; pair++) {
    const double *a = job->shell_weights + pair->first_shell * job->shells;
    const double *b = job->shell_weights + pair->second_shell * job->shells;
    const double own = job->pair_weights[bra->group->first_pair + (pair - bra->group->pairs)];
    m->bound = greater(m->bound, pair->bound);
    m->coulomb_weight = greater(m->coulomb_weight, pair->bound * own);
    for (int64_t s = 0; s < job->shells; s++)
      m->shell_weights[s] = greater(m->shell_weights[s], pair->bound * greater(a[s], b[s]));
  }
  m->largest_weight = m->bound * job->largest_pair_weight;
  for (int64_t s = 0; s < job->shells; s++) {
    m->shell_weights[s] = greater(m->shell_weights[s], m->coulomb_weight);
    m->largest_weight = greater(m->largest_weight, m->shell_weights[s]);
  }
}

// For forces, where a quartet meets products of two densities. The weights of a ket's two shells
// multiply, so each carries the root of the bra's bound.
static void weigh_density_products(const jk_job *job, const bra_batch *bra, bra_matrices *m) {
  weigh_densities(job, bra, m);
  memset(m->shell_weights, 0, job->shells * sizeof(double));
  m->bound = m->coulomb_weight;
  m->largest_weight = m->bound * job->largest_pair_weight;
  for (const shell_pair *pair = bra->pairs; pair < bra->pairs + bra->count; pair++) {
    const double *a = job->shell_weights + pair->first_shell * job->shells;
    const double *b = job->shell_weights + pair->second_shell * job->shells;
    const double root = __builtin_sqrt(pair->bound);
    for (int64_t s = 0; s < job->shells; s++) {
      const double weight = root * greater(a[s], b[s]);
      m->shell_weights[s] = greater(m->shell_weights[s], weight);
      m->largest_weight = greater(m->largest_weight, weight * weight);
    }
  }
}

// `ket_coulomb` is indexed like a packed matrix, with `block_size` between densities.
static int load_matrices(workspace *w, const jk_job *job, const bra_batch *bra,
                         double *ket_coulomb, int64_t block_size, bra_matrices *m) {
  const pair_group *g = bra->group;
  const int64_t first = 2 * g->first_size * job->aos, second = 2 * g->second_size * job->aos;
  const int64_t firsts = job->exchanges * g->first_contractions * first;
  const int64_t seconds = job->exchanges * g->second_contractions * second;
  const size_t bytes = (firsts + seconds + 2 * job->coulombs * packed_size(g)) * sizeof(real);
  m->densities = (int)(job->coulombs > job->exchanges ? job->coulombs : job->exchanges);
  m->first_panels = reserve(w, PANELS, bytes);
  m->targets = reserve(w, TARGETS, contractions_of(g) * m->densities * sizeof(digest_target));
  m->shell_weights = reserve(w, SHELL_WEIGHTS, job->shells * sizeof(double));
  if (w->exhausted) return 0;
  memset(m->first_panels, 0, bytes);
  m->second_panels = m->first_panels + firsts;
  m->coulomb = m->second_panels + seconds;
  for (int c = 0; c < contractions_of(g); c++)
    for (int64_t n = 0; n < m->densities; n++)
      m->targets[c * m->densities + n] = (digest_target){
          m->first_panels + (n * g->first_contractions + c / g->second_contractions) * first,
          m->second_panels + (n * g->second_contractions + c % g->second_contractions) * second,
          m->coulomb + (n * contractions_of(g) + c) * 2 * components_of(g),
          job->packed_densities + n * job->packed, ket_coulomb + n * block_size};
  transfer(job, bra, m, 0);
  return 1;
}

// Fills the chunk with the next kets that matter, and returns where it stopped.
INLINE int64_t screen(const jk_job *job, const bra_matrices *m, ket_chunk *chunk, int64_t k,
                      int64_t end, int products) {
  const shell_pair *pairs = chunk->group->pairs;
  const double *own = job->pair_weights + chunk->group->first_pair, *shells = m->shell_weights;
  const double tolerance = job->tolerance, largest = m->largest_weight, bound = m->bound;
  const int capacity = chunk->capacity;
  int count = 0;
  while (k < end && count < capacity) {
    const shell_pair *pair = pairs + k;
    if (__builtin_expect(pair->bound * largest < tolerance, 0)) {
      k = pair->run_end;
      continue;
    }
    const double c = shells[pair->first_shell], d = shells[pair->second_shell];
    const double weight = greater(products ? c * d : greater(c, d), bound * own[k]);
    chunk->index[count] = k++;
    chunk->weight[count] = weight;
    count += weight * pair->bound >= tolerance;
  }
  chunk->count = count;
  return k;
}

static void digest_range(jk_job *job, const bra_batch *bra, const bra_matrices *m, ket_chunk *chunk,
                         int64_t k, int64_t end, class_work *work) {
  while (k < end && !__atomic_load_n(&job->cancelled, __ATOMIC_RELAXED)) {
    k = screen(job, m, chunk, k, end, 0);
    if (!chunk->count) break;
    work->quartets += chunk->count * bra->count;
    contract_chunk(bra, chunk);
    for (int c = 0; c < contractions_of(bra->group); c++) {
      const finish_call call = finish_of(bra, chunk, c);
      chunk->class->kernel->digest(&call, m->targets + c * m->densities, (int)job->coulombs,
                                   (int)job->exchanges);
    }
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
  if (!load_matrices(w, job, &bra, ket_coulomb - low, block_size, &m)) return;
  weigh_densities(job, &bra, &m);
  for (int64_t ket_group = 0; ket_group <= bra_group; ket_group++) {
    const pair_group *g = job->groups + ket_group;
    const int64_t class = bra_group * job->group_count + ket_group;
    const int64_t begin = pair_at(g, low), end = pair_at(g, low + KET_BLOCK);
    if (begin >= end) continue;
    const double start = now();
    if (!open_chunk(w, &bra, g, job->classes + class, job->omega, job->tolerance, &chunk)) return;
    digest_range(job, &bra, &m, &chunk, begin, ket_group < bra_group ? end : smaller(end, first),
                 work + class);
    if (ket_group == bra_group) {
      // Pairs of one batch meet each other twice, as bra and as ket, and themselves once.
      for (int i = 0; i < bra.primitive_count; i++) bra.primitives[i].scale *= 0.5;
      digest_range(job, &bra, &m, &chunk, begin > first ? begin : first,
                   smaller(end, first + bra.count), work + class);
    }
    work[class].primitive_quartets += chunk.primitive_quartets;
    work[class].seconds += now() - start;
  }
  transfer(job, &bra, &m, 1);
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
        // Processes divide the pairs by eights, whatever their vector width.
        if (first % 8 + pairs > 8) continue;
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
  while (!w.exhausted && !__atomic_load_n(&job->cancelled, __ATOMIC_RELAXED)) {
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
