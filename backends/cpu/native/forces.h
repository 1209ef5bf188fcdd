#pragma once
// Two-electron forces. Each quartet is met twice: as (ab|cd), differentiated by A and B, and as
// (cd|ab), by C. Both times the opposite force goes to D, so all work stays in the bra's lanes.
#include "jk.h"

static void force_range(jk_job *job, const bra_batch *bra, bra_matrices *m, ket_chunk *chunk,
                        sieve kets, void *sink) {
  while (kets.next < kets.end && !is_cancelled(job)) {
    screen(job, m, chunk, &kets, chunk->capacity, 1);
    if (!chunk->count) break;
    load_matrices(job, bra, m);
    contract_chunk(bra, chunk);
    for (int c = 0; c < contractions_of(bra->group); c++) {
      const finish_call call = finish_of(bra, chunk, c);
      chunk->class->kernel->forces(&call, m->targets + c * m->densities, (int)job->coulombs,
                                   (int)job->exchanges, sink);
    }
  }
}

// A shell paired with itself would only push against itself.
static int has_two_shells(const bra_batch *bra) {
  for (const shell_pair *pair = bra->pairs; pair < bra->pairs + bra->count; pair++)
    if (pair->first_shell != pair->second_shell) return 1;
  return 0;
}

static void run_force_task(workspace *w, jk_job *job, const batch_plan *plan, double *forces) {
  bra_batch bra;
  bra_matrices m;
  ket_chunk chunk;
  if (!load_batch(w, job->groups + plan->group, plan->first, (int)plan->share, &bra)) return;
  if (!place_matrices(w, job, &bra, forces, 0, &m)) return;
  weigh_batch(job, &bra, 1, &m);
  const int64_t first = plan->first, end = first + bra.count, groups = job->group_count;
  for (int as_ket = 0; as_ket <= has_two_shells(&bra); as_ket++) {
    force_sink sink = {.exchange_scale = job->exchange_scale, .by_ao = forces};
    for (int64_t other = as_ket ? plan->group : 0; other <= (as_ket ? groups - 1 : plan->group); other++) {
      const pair_group *g = job->groups + other;
      const loaded_class *class = job->classes + (as_ket * groups + plan->group) * groups + other;
      const double limit = as_ket ? limit_of(job, other, plan->group) : limit_of(job, plan->group, other);
      if ((SINGLE && !limit) || !class->kernel) continue;
      if (!open_chunk(w, &bra, g, class, job->omega, job->tolerance, &chunk)) return;
      const int own = other == plan->group;
      const int64_t before = cohort_start(&bra), after = cohort_end(&bra);
      const sieve others = {own && as_ket ? after : 0, own && !as_ket ? before : g->count, limit};
      force_range(job, &bra, &m, &chunk, others, &sink);
      if (!own || SINGLE) continue;
      force_range(job, &bra, &m, &chunk, as_ket ? (sieve){end, after} : (sieve){before, first}, &sink);
      scale_batch(&bra, 0.5);
      force_range(job, &bra, &m, &chunk, (sieve){first, end}, &sink);
      scale_batch(&bra, 2);
    }
    for (int lane = 0; lane < bra.count * bra.share; lane++)
      for (int axis = 0; axis < 3; axis++) {
        const shell_pair *pair = bra.pairs + lane / bra.share;
        const double on_first = sink.bra[axis][lane];
        forces[3 * pair->first_ao + axis] += on_first;
        forces[3 * pair->second_ao + axis] += as_ket ? -on_first : sink.bra[3 + axis][lane];
      }
  }
}

// Adds to this thread's forces[ao][axis]. Returns nonzero if memory ran out.
EXPORT int rcgc_forces(jk_job *job, double *forces) {
  const unsigned mode = flush_subnormals();
  workspace w = {0};
  __atomic_store_n(&job->task_count, job->batch_count, __ATOMIC_RELAXED);
  while (!w.exhausted && !is_cancelled(job)) {
    const int64_t task = __atomic_fetch_add(&job->next_task, 1, __ATOMIC_RELAXED);
    if (task >= job->batch_count) break;
    run_force_task(&w, job, job->batches + job->batch_count - 1 - task, forces);
  }
  restore_subnormals(mode);
  return release(&w);
}
