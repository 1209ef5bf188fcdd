#pragma once
// What the threads of a build share.
#include <sched.h>
#include <time.h>

#include "contraction.h"

// Integrals that are kept from build to build, in the order of the lanes.
typedef struct {
  char *memory;
  int64_t capacity, used;
  int64_t *allowances;  // [bra group][ket group]: the bytes that a class may still take
} block_store;

typedef struct {
  const pair_group *groups;
  const batch_plan *batches;
  const loaded_class *classes;   // [bra group][ket group]
  const double *densities;       // [exchanges][aos][aos]
  const double *packed_densities;  // [coulombs][packed]
  const double *shell_weights;   // [shells][shells]: the largest density that K reads
  const double *pair_weights;    // [pairs]: the same for J
  double *exchange, *packed_coulomb;
  char *locks;                   // one for each shell's rows of K, and one for J
  int64_t group_count, batch_count, aos, shells, packed, coulombs, exchanges;
  double largest_pair_weight, tolerance, omega;
  const double *product_weights;  // [coulombs + exchanges], for a derivative of the energy
  int64_t task_count, next_task, cancelled;

  // FP32 takes a cohort's quartets with a ket if their sizes times the density stay below a limit.
  const double *single_below;   // [bra group][ket group], or null
  const float *sizes;           // [pairs][2]: a pair's, and the largest in the rest of its run
  const scalar *ket_densities;  // `packed_densities` in this precision
  block_store *store;           // or null
  stored_digest **digests;      // [bra group][ket group]
  void **tables;                // [batch][ket group]: where each ket's blocks are, once one is
  const int64_t *batch_numbers;

  // For the short-range operator, or null: `Nearness` in the interface.
  const double *near_shells, *stretches;
} jk_job;

INLINE int is_cancelled(const jk_job *job) { return __atomic_load_n(&job->cancelled, __ATOMIC_RELAXED); }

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

// What some bra pairs meet: a quartet with a ket is at most the ket's bound times its weight.
typedef struct {
  double *shells;  // over the pairs, the largest bound times the density that K reads with a shell
  double bound, largest;
} weights;

// A bra batch's share of D, J and K, with lanes interleaved.
typedef struct {
  real *first_panels, *second_panels, *coulomb;
  digest_target *targets;  // [bra contraction][density]
  weights own;             // of the batch, by its bounds
  weights rounding;        // of its cohort, by their sizes
  double *nearness;        // of each shell, to the nearest pair of the batch
  int densities, is_loaded;
} bra_matrices;
