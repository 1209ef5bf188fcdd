#pragma once
// Tier 1: one thread takes a quartet from its primitives to J and K, in registers.
#include "prologue.cuh"

#if BLOCK <= 256
#define BY_SIZE UNROLLED
#else
#define BY_SIZE ROLLED
#endif

struct block_index {
  int count, stride;
};

// out[i, j] += sum over k and l of block[i, j, k, l] * in[k, l]. If the whole warp adds to the
// same elements, it sums first and one lane adds.
INLINE void contract_pair(const real *block, block_index i, block_index j, block_index k,
                          block_index l, const double *in, long long in_stride, double *out,
                          long long out_stride, real scale, bool shared_address) {
  BY_SIZE for (int ij = 0; ij < i.count * j.count; ij++) {
    const real *line = block + ij / j.count * i.stride + ij % j.count * j.stride;
    real total = 0;
    BY_SIZE for (int kl = 0; kl < k.count * l.count; kl++)
      total += line[kl / l.count * k.stride + kl % l.count * l.stride] *
               in[kl / l.count * in_stride + kl % l.count];
    total *= scale;
    if (shared_address)
      UNROLLED for (int offset = WARP / 2; offset; offset /= 2)
        total += __shfl_down_sync(FULL_WARP, total, offset);
    if (shared_address ? threadIdx.x % WARP == 0 : scale != 0)
      atomicAdd(out + ij / j.count * out_stride + ij % j.count, total);
  }
}

INLINE void digest(const launch &job, const task &own, const real *block) {
  const block_index a{NA, NB * NC * ND}, b{NB, NC * ND}, c{NC, ND}, d{ND, 1};
  const bool one_bra = __all_sync(FULL_WARP, own.bra == __shfl_sync(FULL_WARP, own.bra, 0));
  ROLLED for (int n = 0; n < job.coulombs; n++) {
    const double *in = job.packed_densities + n * job.packed;
    double *out = job.packed_coulomb + n * job.packed;
    const long long ab = job.bras.packed + (long long)own.bra * NA * NB;
    const long long cd = job.kets.packed + (long long)own.ket * NC * ND;
    contract_pair(block, a, b, c, d, in + cd, ND, out + ab, NB, own.scale, one_bra);
    contract_pair(block, c, d, a, b, in + ab, NB, out + cd, ND, own.scale, false);
  }
  const shell_pair &bra = job.bras.pairs[own.bra], &ket = job.kets.pairs[own.ket];
  const long long aos = job.aos, row_a = bra.first_ao * aos, row_b = bra.second_ao * aos;
  const int at_c = ket.first_ao, at_d = ket.second_ao;
  ROLLED for (int n = 0; n < job.exchanges; n++) {
    const double *in = job.densities + n * aos * aos;
    double *out = job.exchange + n * aos * aos;
    contract_pair(block, a, c, b, d, in + row_b + at_d, aos, out + row_a + at_c, aos, own.scale, false);
    contract_pair(block, a, d, b, c, in + row_b + at_c, aos, out + row_a + at_d, aos, own.scale, false);
    contract_pair(block, b, c, a, d, in + row_a + at_d, aos, out + row_b + at_c, aos, own.scale, false);
    contract_pair(block, b, d, a, c, in + row_a + at_c, aos, out + row_b + at_d, aos, own.scale, false);
  }
}

KERNEL(evaluate) {
  const long long number = thread_number();
  if (number / WARP * WARP >= job.task_count) return;
  // Spare lanes of the last warp repeat its last task at weight zero, to take part in shuffles.
  const bool spare = number >= job.task_count;
  task own = job.tasks[spare ? job.task_count - 1 : number];
  if (spare) own.scale = 0;
  real block[BLOCK];
  integrals(job, own, block);
  if (HAS_DIGEST && !job.blocks) digest(job, own, block);
  if (HAS_STORE && job.blocks && !spare)
    BY_SIZE for (int i = 0; i < BLOCK; i++) job.blocks[number * BLOCK + i] = block[i];
}
