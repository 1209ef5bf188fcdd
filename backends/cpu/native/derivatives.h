#pragma once
// First derivatives of J and K, and the two-electron Hessian.
#include "forces.h"

// Matrices take every ket. The Hessian takes those before the bra, or those after it, as forces do.
enum { BY_ROW, BY_OWNER, BEFORE, AFTER };

typedef struct {
  jk_job job;
  int64_t mode, atom_count, derivatives;
  const int *atoms;         // of each AO
  const int64_t *ket_rows;  // [group], if the ket is differentiated too; else null
} derivative_job;

// BY_ROW keeps what a shell's derivative adds to its own rows: K[axis] and J[centre, axis].
// BY_OWNER keeps all of it, under the shell's atom: K[atom, axis] and J[atom, axis].
static void flush_derivative(const derivative_job *all, const bra_batch *bra, bra_matrices *m, int k) {
  const int by_owner = all->mode == BY_OWNER;
  const int rows = by_owner ? FIRST_ROWS | SECOND_ROWS : k < 3 ? FIRST_ROWS : SECOND_ROWS;
  turn_panels(&all->job, bra, m, rows);
  for (int lane = 0; lane < bra->count * bra->share; lane++) {
    const shell_pair *pair = bra->pairs + lane / bra->share;
    const int64_t owned = 3 * all->atoms[k < 3 ? pair->first_ao : pair->second_ao] + k % 3;
    jk_job view = all->job;
    view.exchange += (by_owner ? owned : k % 3) * view.exchanges * view.aos * view.aos;
    view.packed_coulomb += (by_owner ? owned : k) * view.coulombs * view.packed;
    flush_lane(&view, bra, m, rows, lane);
  }
}

// `w` has a workspace for each of the six derivatives.
static void run_matrix_task(workspace *w, derivative_job *all, const batch_plan *plan, double *ket_coulomb) {
  jk_job *job = &all->job;
  bra_batch bra;
  bra_matrices m[6];
  ket_chunk chunk;
  if (!load_batch(w, job->groups + plan->group, plan->first, (int)plan->share, &bra)) return;
  for (int k = 0; k < 6; k++) {
    if ((w->exhausted |= !place_matrices(w + k, job, &bra, ket_coulomb, 0, m + k))) return;
    load_matrices(job, &bra, m + k);
  }
  weigh_batch(job, &bra, 0, m);
  const int densities = m->densities, contractions = contractions_of(bra.group);
  digest_target *targets = reserve(w, BLOCKS, 6 * contractions * densities * sizeof(digest_target));
  if (w->exhausted) return;
  for (int n = 0; n < 6 * contractions; n++)
    memcpy(targets + n * densities, m[n % 6].targets + n / 6 * densities, densities * sizeof(digest_target));
  derivative_sink sink = {.packed = job->packed};
  for (int lane = 0; all->mode == BY_OWNER && lane < bra.count * bra.share; lane++) {
    const shell_pair *pair = bra.pairs + lane / bra.share;
    sink.ket_coulomb[0][lane] = ket_coulomb + 3 * all->atoms[pair->first_ao] * job->coulombs * job->packed;
    sink.ket_coulomb[1][lane] = ket_coulomb + 3 * all->atoms[pair->second_ao] * job->coulombs * job->packed;
  }
  for (int64_t other = 0; other < job->group_count; other++) {
    const loaded_class *class = job->classes + plan->group * job->group_count + other;
    if (!class->kernel) continue;
    if (!open_chunk(w, &bra, job->groups + other, class, job->omega, job->tolerance, &chunk)) return;
    for (sieve kets = {0, chunk.group->count}; kets.next < kets.end && !is_cancelled(job);) {
      screen(job, m, &chunk, &kets, chunk.capacity, 0);
      if (!chunk.count) break;
      contract_chunk(&bra, &chunk);
      for (int c = 0; c < contractions; c++) {
        const finish_call call = finish_of(&bra, &chunk, c);
        class->kernel->forces(&call, targets + 6 * c * densities, (int)job->coulombs, (int)job->exchanges, &sink);
      }
    }
  }
  for (int k = 0; k < 6; k++) flush_derivative(all, &bra, m + k, k);
}

// Adds each derivative to three tables: [A's atom][the ket's], [B's][the ket's] and [A's][B's].
static void run_hessian_task(workspace *w, derivative_job *all, const batch_plan *plan, double *sums) {
  jk_job *job = &all->job;
  bra_batch bra;
  bra_matrices m;
  ket_chunk chunk;
  const int64_t atoms = all->atom_count, count = all->derivatives, is_after = all->mode == AFTER;
  derivative_sink sink = {job->product_weights, all->atoms, reserve(w, BY_ATOM, atoms * count * sizeof(real))};
  if (!load_batch(w, job->groups + plan->group, plan->first, (int)plan->share, &bra)) return;
  if (!place_matrices(w, job, &bra, sums, 0, &m)) return;
  load_matrices(job, &bra, &m);
  weigh_batch(job, &bra, 1, &m);
  const int64_t first = plan->first, end = first + bra.count;
  for (int64_t other = is_after ? plan->group : 0; other < (is_after ? job->group_count : plan->group + 1); other++) {
    const pair_group *g = job->groups + other;
    const int own = other == plan->group;
    const loaded_class *class = job->classes + plan->group * job->group_count + other;
    if (!class->kernel) continue;
    if (!open_chunk(w, &bra, g, class, job->omega, job->tolerance, &chunk)) return;
    if (all->ket_rows) chunk.ket_row = (int)all->ket_rows[other];
    force_range(job, &bra, &m, &chunk, (sieve){own && is_after ? end : 0, own && !is_after ? first : g->count}, &sink);
    if (!own) continue;
    scale_batch(&bra, 0.5);
    force_range(job, &bra, &m, &chunk, (sieve){first, end}, &sink);
    scale_batch(&bra, 2);
  }
  for (int lane = 0; lane < bra.count * bra.share; lane++) {
    const shell_pair *pair = bra.pairs + lane / bra.share;
    const int64_t a = all->atoms[pair->first_ao], b = all->atoms[pair->second_ao];
    for (int64_t n = 0; n < atoms * count; n++) {
      const double value = sink.by_atom[n][lane];
      sums[a * atoms * count + n] += value;
      sums[(atoms + b) * atoms * count + n] += value;
      sums[((2 * atoms + a) * atoms + b) * count + n % count] += value;
    }
  }
  memset(sink.by_atom, 0, atoms * count * sizeof(real));
}

// `own` is this thread's: the Hessian's tables, or the kets' J. Returns nonzero if memory ran out.
EXPORT int rcgc_derivatives(derivative_job *all, double *own) {
  const unsigned mode = flush_subnormals();
  jk_job *job = &all->job;
  workspace w[6] = {0};
  __atomic_store_n(&job->task_count, job->batch_count, __ATOMIC_RELAXED);
  while (!w->exhausted && !is_cancelled(job)) {
    const int64_t task = __atomic_fetch_add(&job->next_task, 1, __ATOMIC_RELAXED);
    if (task >= job->batch_count) break;
    const batch_plan *plan = job->batches + job->batch_count - 1 - task;
    (all->mode < BEFORE ? run_matrix_task : run_hessian_task)(w, all, plan, own);
  }
  restore_subnormals(mode);
  for (int k = 1; k < 6; k++) release(w + k);
  return release(w);
}
