#pragma once
// Tier 2: evaluate into the buffer, convert its layout, then contract one task in each block.
#include "prologue.cuh"

KERNEL(evaluate) {
  const long long number = thread_number();
  if (number < job.task_count) integrals(job, job.tasks[number], buffer_of(job, number));
}

// From [warp][slot][lane] to [task][integral], through a tile that keeps both sides coalesced.
KERNEL(convert) {
  __shared__ double tile[WARP][WARP + 1];
  const long long first_task = (long long)blockIdx.x * WARP;
  const double *from = job.buffer + (blockIdx.x * (long long)SLOTS + RESULT_SLOT) * WARP;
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

// An index of the tile, and where its part of the shell begins.
struct tile_index {
  int count, stride, first;
};

// out[i, j] += scale * sum over k and l of tile[i, j, k, l] * in[k, l]
INLINE void contract_pair(const double *tile, double *density, tile_index i, tile_index j,
                          tile_index k, tile_index l, const double *in, long long in_stride,
                          double *out, long long out_stride, double scale) {
  for (int kl = threadIdx.x; kl < k.count * l.count; kl += THREADS)
    density[kl] = in[(k.first + kl / l.count) * in_stride + kl % l.count];
  __syncthreads();
  for (int ij = threadIdx.x; ij < i.count * j.count; ij += THREADS) {
    const double *line = tile + ij / j.count * i.stride + ij % j.count * j.stride;
    double total = 0;
    ROLLED for (int kk = 0; kk < k.count; kk++)
      UNROLLED for (int ll = 0; ll < l.count; ll++)
        total += line[kk * k.stride + ll * l.stride] * density[kk * l.count + ll];
    atomicAdd(out + (i.first + ij / j.count) * out_stride + ij % j.count, scale * total);
  }
  __syncthreads();
}

KERNEL(digest) {
  __shared__ double tile[SLICES * SLICE], density[DENSITY_TILE];
  const task own = job.tasks[blockIdx.x];
  const shell_pair &bra = job.bras.pairs[own.bra], &ket = job.kets.pairs[own.ket];
  const long long aos = job.aos, row_a = bra.first_ao * aos, row_b = bra.second_ao * aos;
  const long long ac = row_a + ket.first_ao, ad = row_a + ket.second_ao;
  const long long bc = row_b + ket.first_ao, bd = row_b + ket.second_ao;
  const long long ab = job.bras.packed + (long long)own.bra * NA * NB;
  const long long cd = job.kets.packed + (long long)own.ket * NC * ND;
  ROLLED for (int first = 0; first < NA; first += SLICES) {
    const tile_index a{NA - first < SLICES ? NA - first : (int)SLICES, SLICE, first};
    const tile_index b{NB, NC * ND, 0}, c{NC, ND, 0}, d{ND, 1, 0};
    const double *from = job.blocks + blockIdx.x * (long long)BLOCK + first * SLICE;
    for (int i = threadIdx.x; i < a.count * SLICE; i += THREADS) tile[i] = from[i];
    ROLLED for (int n = 0; n < job.coulombs; n++) {
      const double *in = job.packed_densities + n * job.packed;
      double *out = job.packed_coulomb + n * job.packed;
      contract_pair(tile, density, a, b, c, d, in + cd, ND, out + ab, NB, own.scale);
      contract_pair(tile, density, c, d, a, b, in + ab, NB, out + cd, ND, own.scale);
    }
    ROLLED for (int n = 0; n < job.exchanges; n++) {
      const double *in = job.densities + n * aos * aos;
      double *out = job.exchange + n * aos * aos;
      contract_pair(tile, density, a, c, b, d, in + bd, aos, out + ac, aos, own.scale);
      contract_pair(tile, density, a, d, b, c, in + bc, aos, out + ad, aos, own.scale);
      contract_pair(tile, density, b, c, a, d, in + ad, aos, out + bc, aos, own.scale);
      contract_pair(tile, density, b, d, a, c, in + ac, aos, out + bd, aos, own.scale);
    }
  }
}
#endif
