#pragma once
// A derivative class, in any memory: a thread or a team takes a quartet to its consumer.
#include "forces.cuh"

// BY_ROW keeps what a shell's derivative adds to its own rows: K[axis] and J[centre, axis].
// BY_OWNER keeps all of it, under the shell's atom: K[atom, axis] and J[atom, axis].
INLINE void add_matrices(const launch &job, const task &own, const tensor blocks) {
  const site at = site_of(job, own);
  ROLLED for (int n = 0; n < DERIVATIVES; n++) {
    const long long owned = 3 * job.atoms[(n < 3 ? at.a : at.b).first] + n % 3;
    launch view = job;
    view.exchange += (job.use == BY_OWNER ? owned : n % 3) * job.exchanges * job.aos * job.aos;
    view.packed_coulomb += (job.use == BY_OWNER ? owned : n) * job.coulombs * job.packed;
    // J's parts go to the bra and the ket in turn, and K's to the rows of a and of b.
    int turn = 0;
    each_contraction(view, at, [&](CONTRACTION) INLINED {
      const bool is_own = turn < 2 * job.coulombs ? is_bra : turn % 2 == n / 3;
      turn++;
      if (is_own || job.use == BY_OWNER)
        EACH(ij, i.count * j.count, 0) {
          const tensor line = blocks + (n * BLOCK + ij / j.count * i.stride + ij % j.count * j.stride);
          real total = 0;
          ROLLED for (int kl = 0; kl < k.count * l.count; kl++)
            total += line[kl / l.count * k.stride + kl % l.count * l.stride] * (real)in[kl / l.count * in_stride + kl % l.count];
          atomicAdd(out + ij / j.count * out_stride + ij % j.count, (double)(own.scale * total));
        }
    });
  }
}

INLINE void consume(const launch &job, task own, const tensor contracted, const tensor space, bool spare) {
  // The forces on one centre are of (cd|ab), from the list that was made for (ab|cd).
  if (HAS_MATRICES || HAS_HESSIAN ? job.is_swapped : CENTRES == 1) own = task{own.ket, own.bra, own.cut, own.scale};
  real totals[DERIVATIVES] = {};
  if (QUARTETS || !spare) {
    contract<1>(job, own, contracted, space);
    transform(job, own, contracted, space);
#if HAS_MATRICES
    if (!spare) add_matrices(job, own, space + RESULT_SLOT);
#else
    contract_with_densities(job, own, space + RESULT_SLOT, totals);
#endif
  }
  if (HAS_HESSIAN) add_hessian(job, job.bras.pairs[own.bra], job.kets.pairs[own.ket], totals, spare);
  else if (!HAS_MATRICES) add_forces(job, job.bras.pairs[own.bra], job.kets.pairs[own.ket], totals, spare);
}

#if QUARTETS
KERNEL_OF(TEAM, evaluate) {
  TEAM_MEMORY(slots);
  const tensor buffer{slots + threadIdx.x % QUARTETS};
  ROLLED EACH_TURN(first, QUARTETS) {
    const int number = first + threadIdx.x % QUARTETS;
    consume(job, task_or_spare(job, number, end), buffer + SUMS_SLOT, buffer, number >= end);
    meet();
  }
}
#else
KERNEL(evaluate) {
  ROLLED EACH_TURN(first, THREADS) {
    const int number = first + threadIdx.x;
    if (number / WARP * WARP >= end) return;
#if TIER == 1
    real contracted[SUMS], space[DERIVATIVES * BLOCK];
#else
    const tensor space = buffer_of(job, number), contracted = space + SUMS_SLOT;
#endif
    consume(job, task_or_spare(job, number, end), contracted, space, number >= end);
  }
}
#endif
