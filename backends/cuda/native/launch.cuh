#pragma once
// The one argument of every kernel for integrals.
#include "kernel.cuh"

enum { BY_ROW = 1, BY_OWNER, HESSIAN };

struct shell_pair {
  double separation[3];
  double bound;
  long long primitives;  // offset into the group's array, in doubles
  int primitive_count, run_end;
  int first_shell, second_shell, first_ao, second_ao;
};

struct primitive_pair {
  double inverse;    // 1 / p
  double centre[3];  // P
  double offset[3];  // P - A
  double scale, bound;
  double exponents[2];  // twice each shell's
};

struct pair_group {
  const shell_pair *pairs;
  const double *primitives;  // [a warp of pairs][primitive][field][pair in the warp]
  const double *weights;  // the largest density that J reads for each pair
  long long packed;       // where the group begins in a packed matrix
};

struct task {
  int bra, ket;
  float cut;    // a product of primitive bounds below this is negligible
  float scale;  // 1/2 for a pair with itself
};

struct launch {
  pair_group bras, kets;
  task *tasks;
  long long task_count;  // if negative, it is what the screening left in `counter`

  const double *boys_rows;
  double omega, attenuation;  // the last is 1 / omega^2
  double *buffer;  // Tier 2: [warp][slot][lane]
  double *blocks;  // [task][a][b][c][d]

  const double *densities, *packed_densities;
  double *exchange, *packed_coulomb;
  double *forces;
  const double *product_weights;  // [coulombs + exchanges], for a derivative of the energy
  long long aos, packed, coulombs, exchanges;

  const double *shell_weights;
  long long *counter;
  const int *rows;  // the bras that this process owns
  long long shells, first_row, end_row, first_ket, end_ket, same_group;
  double tolerance;

  long long packed_strides[2];  // of the bras and the kets: from one pair's block to the next
  // For general contractions, whose weights follow each primitive.
  long long primitive_strides[2], contractions[4], first_combination;
  const double *largest_weights;  // the largest density that any quartet meets with each shell
  double lowest, highest;         // the contributions that this precision takes

  // For derivative matrices and the Hessian.
  const int *atoms;  // of each AO
  long long atom_count, use;
  long long is_swapped;  // the list was made for (ab|cd), and this is (cd|ab)

  task *left_over;  // what the bras have beyond their whole warps of tasks
};

INLINE int task_count(const launch &job) { return job.task_count < 0 ? *job.counter : job.task_count; }

// The blocks take turns at the tasks, so the host need not know how many there are.
#define EACH_TURN(first, size) \
  for (int first = blockIdx.x * (size), end = task_count(job); first < end; first += gridDim.x * (size))
