#pragma once
// Tier 2 off chip: evaluate into the buffer, convert its layout, then digest a task in each block.
#include "digest.cuh"

KERNEL(evaluate) {
  const long long number = thread_number();
  if (number >= job.task_count) return;
  const task own = job.tasks[number];
  const tensor buffer = buffer_of(job, number);
  contract<1>(job, own, buffer + SUMS_SLOT, buffer);
  transform(job, own, buffer + SUMS_SLOT, buffer);
}

// From [warp][slot][lane] to [task][integral], through a tile that keeps both sides coalesced.
KERNEL(convert) {
  __shared__ double tile[WARP][WARP + 1];
  const long long first_task = (long long)blockIdx.x * WARP;
  const real *from = (const real *)job.buffer + (blockIdx.x * (long long)SLOTS + RESULT_SLOT) * WARP;
  const int lane = threadIdx.x % WARP, own_row = threadIdx.x / WARP;
  for (int first = 0; first < BLOCK; first += WARP) {
    for (int row = own_row; row < WARP && first + row < BLOCK; row += THREADS / WARP)
      if (first_task + lane < job.task_count) tile[row][lane] = from[(first + row) * WARP + lane];
    __syncthreads();
    for (int row = own_row; row < WARP && first_task + row < job.task_count; row += THREADS / WARP)
      if (first + lane < BLOCK) job.blocks[(first_task + row) * BLOCK + first + lane] = tile[lane][row];
    __syncthreads();
  }
}

#if HAS_DIGEST
// As many values of the index a as fit in shared memory beside the largest block of the density.
enum {
  SLICE = NB * NC * ND,
  WIDEST = NA > NB ? NA : NB,
  DEEPEST = NC > ND ? NC : ND,
  DENSITY_TILE = WIDEST > DEEPEST ? WIDEST * WIDEST : DEEPEST * DEEPEST,
  SLICES_THAT_FIT = (48 * 1024 / 8 - DENSITY_TILE) / SLICE,
  SLICES = NA < SLICES_THAT_FIT ? NA : SLICES_THAT_FIT
};
static_assert(SLICES > 0, "one slice of this class exceeds 48 KB of shared memory");

KERNEL(digest) {
  __shared__ double tile[SLICES * SLICE], density[DENSITY_TILE];
  const task own = job.tasks[blockIdx.x];
  const site whole = site_of(job, own);
  ROLLED for (int first = 0; first < NA; first += SLICES) {
    site at = whole;
    at.a.count = NA - first < SLICES ? NA - first : (int)SLICES;
    at.ab += first * NB, at.ac += first, at.ad += first;
    const double *from = job.blocks + blockIdx.x * (long long)BLOCK + first * SLICE;
    for (int i = threadIdx.x; i < at.a.count * SLICE; i += THREADS) tile[i] = from[i];
    each_contraction(job, at, [&](CONTRACTION) INLINED {
      for (int kl = threadIdx.x; kl < k.count * l.count; kl += THREADS)
        density[kl] = in[kl / l.count * in_stride + kl % l.count];
      __syncthreads();
      for (int ij = threadIdx.x; ij < i.count * j.count; ij += THREADS) {
        const double *line = tile + ij / j.count * i.stride + ij % j.count * j.stride;
        double total = 0;
        ROLLED for (int kk = 0; kk < k.count; kk++)
          UNROLLED for (int ll = 0; ll < l.count; ll++)
            total += line[kk * k.stride + ll * l.stride] * density[kk * l.count + ll];
        atomicAdd(out + ij / j.count * out_stride + ij % j.count, own.scale * total);
      }
      __syncthreads();
    });
  }
}
#endif
