#pragma once
// Contracting derivatives with products of densities, to forces or to the Hessian.
#include "digest.cuh"

// One element, since a team deals them among its threads.
INLINE real pair_density_at(const launch &job, const site &at, int element) {
  const int ab = element / (NC * ND), cd = element % (NC * ND);
  const int a = ab / NB, b = ab % NB, c = cd / ND, d = cd % ND;
#define COULOMB_PRODUCT(i, j, k, l) +(real)in[at.i##j + i##j] * (real)in[at.k##l + k##l]
#define EXCHANGE_PRODUCT(i, j, k, l) \
  +(real)in[at.i##j + j * at.i.size + i] * (real)in[at.k##l + l * at.k.size + k]
  real gamma = 0;
  ROLLED for (int n = 0; n < job.coulombs; n++) {
    const double *in = job.packed_densities + n * job.packed;
    gamma += (real)job.product_weights[n] * (EACH_COULOMB(COULOMB_PRODUCT));
  }
  ROLLED for (int n = 0; n < job.exchanges; n++) {
    const double *in = job.densities + n * job.aos * job.aos;
    gamma += (real)job.product_weights[job.coulombs + n] * (EACH_EXCHANGE(EXCHANGE_PRODUCT));
  }
  return gamma;
}

// A block is [derivative of the bra][a, b][derivative of the ket][c, d].
INLINE void contract_with_densities(const launch &job, const task &own, const tensor block, real *totals) {
  enum { KET = NC * ND, OF_KET = KET_WEIGHTS > 1 ? 3 : 1 };
  const site at = site_of(job, own);
#if TIER == 1 && BLOCK <= 64
  UNROLLED for (int i = 0; i < BLOCK; i++) {
#else
  EACH(i, BLOCK, 0) {
#endif
    const real gamma = own.scale * pair_density_at(job, at, i);
    const int first = OF_KET == 1 ? i : i / KET * OF_KET * KET + i % KET;
    UNROLLED for (int k = 0; k < DERIVATIVES; k++)
      totals[k] += gamma * block[first + k / OF_KET * OF_KET * BLOCK + k % OF_KET * KET];
  }
}

// A warp whose threads all add to one element sums first.
INLINE void push(const launch &job, int element, double value, bool spare) {
  const bool shared = __all_sync(FULL_WARP, element == __shfl_sync(FULL_WARP, element, 0));
  if (shared)
    UNROLLED for (int offset = WARP / 2; offset; offset /= 2)
      value += __shfl_down_sync(FULL_WARP, value, offset);
  if (shared ? threadIdx.x % WARP == 0 : !spare) atomicAdd(job.forces + element, value);
}

// Every quartet adds to the same few forces, so the blocks take different copies of them.
enum { COPIES_OF_FORCES = 64 };
INLINE int force_on(const launch &job, int ao, int axis) {
  return 3 * (blockIdx.x % COPIES_OF_FORCES * (int)job.aos + ao) + axis;
}

INLINE void add_forces(const launch &job, const shell_pair &bra, const shell_pair &ket, const real *totals, bool spare) {
  UNROLLED for (int axis = 0; axis < 3; axis++) {
    const double on_first = totals[axis], on_second = CENTRES == 2 ? totals[DERIVATIVES - 3 + axis] : 0;
    push(job, force_on(job, bra.first_ao, axis), on_first, spare);
    if (CENTRES == 2) push(job, force_on(job, bra.second_ao, axis), on_second, spare);
    push(job, force_on(job, (CENTRES == 2 ? ket : bra).second_ao, axis), -on_first - on_second, spare);
  }
}

// Into three tables: [A's atom][the ket's], [B's][the ket's] and [A's][B's]. What is not
// differentiated by C goes to D. What is, goes to C, and its opposite to D.
INLINE void add_hessian(const launch &job, const shell_pair &bra, const shell_pair &ket, const real *totals, bool spare) {
  const int n = job.atom_count, a = job.atoms[bra.first_ao], b = job.atoms[bra.second_ao];
  const int c = job.atoms[ket.first_ao], d = job.atoms[ket.second_ao];
  const auto add = [&](int row, int column, real sign) {
    UNROLLED for (int k = 0; k < DERIVATIVES; k++) push(job, (row * n + column) * DERIVATIVES + k, sign * totals[k], spare);
  };
  if (CENTRES == 1) add(a, c, 1), add(a, d, -1), add(n + b, c, 1), add(n + b, d, -1);
  else add(a, d, 1), add(n + b, d, 1), add(2 * n + a, b, 1);
}
