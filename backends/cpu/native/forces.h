#pragma once
// Two-electron forces. Each quartet is met once, by a kernel that runs backwards from the densities.
#include "jk.h"

// Where a task's forces go. Each lane has its own derivatives by A - B and by A - C.
typedef struct {
  real by_ab[3], by_ac[3];
  double *by_ao;
} force_totals;

static void add_gradients(const ket_chunk *chunk, force_totals *totals) {
  enum { PADDED = (6 + LANES - 1) / LANES * LANES };
  const real *gradient = chunk->gradients;
  force_totals own = *totals;
  for (int k = 0; k < chunk->count; k++, gradient += GRADIENT) {
    real of_ket[PADDED] = {0};
    UNROLLED for (int axis = 0; axis < 3; axis++) {
      own.by_ab[axis] += gradient[axis], own.by_ac[axis] += gradient[6 + axis];
      of_ket[axis] = gradient[3 + axis], of_ket[3 + axis] = gradient[6 + axis];
    }
    real summed[PADDED / LANES];
    UNROLLED for (int i = 0; i < PADDED / LANES; i++) summed[i] = lane_sums(of_ket + i * LANES);
    const shell_pair *pair = chunk->group->pairs + chunk->index[k];
    UNROLLED for (int axis = 0; axis < 3; axis++) {
      const double by_cd = summed[axis / LANES][axis % LANES], by_ac = summed[(3 + axis) / LANES][(3 + axis) % LANES];
      own.by_ao[3 * pair->first_ao + axis] += by_cd - by_ac;
      own.by_ao[3 * pair->second_ao + axis] -= by_cd;
    }
  }
  *totals = own;
}

static void reverse_chunk(const jk_job *job, const bra_batch *bra, const bra_matrices *m, ket_chunk *chunk,
                          force_totals *totals) {
  const class_kernel *kernel = chunk->class->kernel;
  list_entries(chunk);
  for (int c = 0; c < contractions_of(bra->group); c++) {
    const finish_call call = finish_of(bra, chunk, c);
    kernel->seed(&call, m->targets + c * m->densities, (int)job->coulombs, (int)job->exchanges, job->product_weights);
  }
  memset(chunk->gradients, 0, chunk->count * GRADIENT * sizeof(real));
  contract_kets_first(bra, chunk);
  for (int c = 0; kernel->finish && c < contractions_of(bra->group); c++) {
    const finish_call call = finish_of(bra, chunk, c);
    kernel->finish(&call, contractions_of(chunk->group), chunk->gradients);
  }
  add_gradients(chunk, totals);
}

// `sink` is a `force_totals` for a reversed kernel, and else what its `forces` takes.
static void force_range(jk_job *job, const bra_batch *bra, bra_matrices *m, ket_chunk *chunk,
                        sieve kets, void *sink) {
  while (kets.next < kets.end && !is_cancelled(job)) {
    screen(job, m, chunk, &kets, chunk->capacity, 1);
    if (!chunk->count) break;
    load_matrices(job, bra, m);
    if (chunk->class->kernel->seed) {
      reverse_chunk(job, bra, m, chunk, sink);
      continue;
    }
    contract_chunk(bra, chunk);
    for (int c = 0; c < contractions_of(bra->group); c++) {
      const finish_call call = finish_of(bra, chunk, c);
      chunk->class->kernel->forces(&call, m->targets + c * m->densities, (int)job->coulombs,
                                   (int)job->exchanges, sink);
    }
  }
}

// A forward kernel of forces gives only a part of them. It runs here just to be timed.
static void run_force_task(workspace *w, jk_job *job, const batch_plan *plan, double *forces) {
  bra_batch bra;
  bra_matrices m;
  ket_chunk chunk;
  if (!load_batch(w, job->groups + plan->group, plan->first, (int)plan->share, &bra)) return;
  if (!place_matrices(w, job, &bra, forces, 0, &m)) return;
  weigh_batch(job, &bra, 1, &m);
  const int64_t first = plan->first;
  force_sink forward = {.product_weights = job->product_weights, .by_ao = forces};
  for (int64_t other = 0; other <= plan->group; other++) {
    const pair_group *g = job->groups + other;
    const loaded_class *class = job->classes + plan->group * job->group_count + other;
    const double limit = limit_of(job, plan->group, other);
    if ((SINGLE && !limit) || !class->kernel) continue;
    if (!open_chunk(w, &bra, g, class, job->omega, job->tolerance, &chunk)) return;
    force_totals totals = {.by_ao = forces};
    void *sink = class->kernel->seed ? (void *)&totals : &forward;
    const int own = other == plan->group;
    force_range(job, &bra, &m, &chunk, (sieve){0, own ? cohort_start(&bra) : g->count, limit}, sink);
    if (own && !SINGLE) {
      force_range(job, &bra, &m, &chunk, (sieve){cohort_start(&bra), first}, sink);
      // Pairs of one batch meet each other twice, as bra and as ket, and themselves once.
      scale_batch(&bra, 0.5);
      force_range(job, &bra, &m, &chunk, (sieve){first, first + bra.count}, sink);
    }
    for (int lane = 0; lane < bra.count * bra.share; lane++)
      for (int axis = 0; axis < 3; axis++) {
        const shell_pair *pair = bra.pairs + lane / bra.share;
        const double by_ab = totals.by_ab[axis][lane];
        forces[3 * pair->first_ao + axis] += by_ab + totals.by_ac[axis][lane];
        forces[3 * pair->second_ao + axis] -= by_ab;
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
