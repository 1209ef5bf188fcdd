#pragma once
// Which kets a bra batch must meet, and in which precision.
#include "job.h"

// Pairs that fill one FP32 vector. Both precisions decide by it, so each quartet is taken once.
enum { COHORT = 2 * WIDTH };

typedef long long double_bits __attribute__((vector_size(8 * WIDTH)));

INLINE doubles each_greater(doubles a, doubles b) {
  const double_bits is_first = a > b;
  return (doubles)((is_first & (double_bits)a) | (~is_first & (double_bits)b));
}

// Raises each of `out` to the factor times the greater of `a` and `b`.
INLINE void raise_to(double *restrict out, double factor, const double *a, const double *b, int64_t count) {
  int64_t s = 0;
  for (; s + WIDTH <= count; s += WIDTH) {
    const doubles largest = each_greater(*(const doubles *)(a + s), *(const doubles *)(b + s));
    *(doubles *)(out + s) = each_greater(*(doubles *)(out + s), factor * largest);
  }
  for (; s < count; s++) out[s] = greater(out[s], factor * greater(a[s], b[s]));
}

// With `products`, as for forces, a quartet meets two densities. The weights of a ket's two shells
// then multiply, so each carries the root of the bra's bound.
static void weigh(const jk_job *job, const pair_group *g, int64_t first, int64_t end, int by_size,
                  int products, weights *w) {
  double *restrict shells = memset(w->shells, 0, job->shells * sizeof(double));
  double coulomb = 0;
  w->bound = 0;
  for (int64_t i = first; i < end; i++) {
    const double *a = job->shell_weights + g->pairs[i].first_shell * job->shells;
    const double *b = job->shell_weights + g->pairs[i].second_shell * job->shells;
    const double bound = by_size ? job->sizes[2 * (g->first_pair + i)] : g->pairs[i].bound;
    const double factor = products ? __builtin_sqrt(bound) : bound;
    w->bound = greater(w->bound, bound);
    coulomb = greater(coulomb, bound * job->pair_weights[g->first_pair + i]);
    raise_to(shells, factor, a, b, job->shells);
  }
  if (products) w->bound = coulomb;
  w->largest = w->bound * job->largest_pair_weight;
  for (int64_t s = 0; s < job->shells; s++) {
    if (!products) shells[s] = greater(shells[s], coulomb);
    w->largest = greater(w->largest, products ? shells[s] * shells[s] : shells[s]);
  }
}

static void measure_nearness(const jk_job *job, const bra_batch *bra, double *restrict nearness) {
  const double *stretches = job->stretches + bra->group->first_pair + bra->first;
  memset(nearness, 0, job->shells * sizeof(double));
  for (int i = 0; i < bra->count; i++) {
    const double *a = job->near_shells + bra->pairs[i].first_shell * job->shells;
    const double *b = job->near_shells + bra->pairs[i].second_shell * job->shells;
    raise_to(nearness, stretches[i], a, b, job->shells);
  }
}

INLINE int64_t cohort_start(const bra_batch *bra) { return bra->first / COHORT * COHORT; }
INLINE int64_t cohort_end(const bra_batch *bra) { return smaller(cohort_start(bra) + COHORT, bra->group->count); }

static void weigh_batch(const jk_job *job, const bra_batch *bra, int products, bra_matrices *m) {
  weigh(job, bra->group, bra->first, bra->first + bra->count, 0, products, &m->own);
  if (m->nearness) measure_nearness(job, bra, m->nearness);
  if (job->single_below) weigh(job, bra->group, cohort_start(bra), cohort_end(bra), 1, products, &m->rounding);
}

// A range of kets, and the limit below which they are FP32's.
typedef struct {
  int64_t next, end;
  double single_below;
} sieve;

INLINE double limit_of(const jk_job *job, int64_t bra_group, int64_t ket_group) {
  return job->single_below ? job->single_below[bra_group * job->group_count + ket_group] : 0;
}

INLINE double weight_of(const weights *w, const shell_pair *pair, double own, int products) {
  const double c = w->shells[pair->first_shell], d = w->shells[pair->second_shell];
  return greater(products ? c * d : greater(c, d), w->bound * own);
}

INLINE void sift(const jk_job *job, const bra_matrices *m, ket_chunk *chunk, sieve *kets, int capacity,
                 int products, int is_mixed, const double *near) {
  const shell_pair *pairs = chunk->group->pairs;
  const double *densities = job->pair_weights + chunk->group->first_pair;
  const float *sizes = is_mixed ? job->sizes + 2 * chunk->group->first_pair : 0;
  const double *stretches = near ? job->stretches + chunk->group->first_pair : 0;
  const double tolerance = job->tolerance, limit = kets->single_below;
  const weights own = m->own, rounding = m->rounding;
  const int64_t end = kets->end;
  int64_t k = kets->next;
  int count = 0;
  while (k < end && count < capacity) {
    const shell_pair *pair = pairs + k;
    const int is_all_single = is_mixed && !SINGLE && sizes[2 * k + 1] * rounding.largest < limit;
    if (__builtin_expect(pair->bound * own.largest < tolerance || is_all_single, 0)) {
      k = pair->run_end;
      continue;
    }
    double weight = weight_of(&own, pair, densities[k], products);
    if (near) weight *= lesser(1, stretches[k] * greater(near[pair->first_shell], near[pair->second_shell]));
    int is_ours = weight * pair->bound >= tolerance;
    if (is_mixed) is_ours &= (sizes[2 * k] * weight_of(&rounding, pair, densities[k], products) < limit) == SINGLE;
    chunk->index[count] = k++;
    chunk->weight[count] = weight;
    count += is_ours;
  }
  chunk->count = count, kets->next = k;
}

// Fills the chunk with the next kets that matter in this precision.
INLINE void screen(const jk_job *job, const bra_matrices *m, ket_chunk *chunk, sieve *kets, int capacity,
                   int products) {
  const int is_mixed = SINGLE || kets->single_below;
  if (m->nearness) sift(job, m, chunk, kets, capacity, products, is_mixed, m->nearness);
  else if (is_mixed) sift(job, m, chunk, kets, capacity, products, 1, 0);
  else sift(job, m, chunk, kets, capacity, products, 0, 0);
}
