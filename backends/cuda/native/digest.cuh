#pragma once
// Where a quartet meets the densities, by the dialect's pairings of its indices.
#include "prologue.cuh"

#define LARGER(a, b) ((a) > (b) ? (a) : (b))

// An index of a block: its shell's size, its stride there, its first AO, and how much of it is wanted.
struct block_index {
  int size, stride, first, count = size;
};

struct site {
  block_index a, b, c, d;
  long long ab, cd;          // in a packed matrix
  long long ac, ad, bc, bd;  // in a matrix of panels
};

// A *panel* is the rows of one shell, stored column by column. So two shells' block is one run of memory.
INLINE long long in_panels(const launch &job, block_index rows, block_index columns) {
  return rows.first * job.aos + columns.first * rows.size;
}

// `bra` and `ket` choose among general contractions.
INLINE site site_of(const launch &job, const task &own, int bra = 0, int ket = 0) {
  const shell_pair &one = job.bras.pairs[own.bra], &other = job.kets.pairs[own.ket];
  const int seconds = bra ? job.contractions[1] : 1, fourths = ket ? job.contractions[3] : 1;
  const block_index a{NA, NB * NC * ND, one.first_ao + bra / seconds * NA};
  const block_index b{NB, NC * ND, one.second_ao + bra % seconds * NB};
  const block_index c{NC, ND, other.first_ao + ket / fourths * NC};
  const block_index d{ND, 1, other.second_ao + ket % fourths * ND};
  return site{a, b, c, d,
              job.bras.packed + own.bra * job.packed_strides[0] + bra * NA * NB,
              job.kets.packed + own.ket * job.packed_strides[1] + ket * NC * ND,
              in_panels(job, a, c), in_panels(job, a, d), in_panels(job, b, c), in_panels(job, b, d)};
}

// Calls add(i, j, k, l, in, in_stride, out, out_stride, is_bra) for each part of J and K, which is
// out[i, j] += sum over k and l of block[i, j, k, l] * in[k, l].
template <class Add>
INLINE void each_contraction(const launch &job, const site &at, Add add) {
#define COULOMB(i, j, k, l)                                                                     \
  add(at.i, at.j, at.k, at.l, in + at.k##l, at.l.count, out + at.i##j, at.j.count, true);       \
  add(at.k, at.l, at.i, at.j, in + at.i##j, at.j.count, out + at.k##l, at.l.count, false);
#define ONE_WAY(i, j, k, l) \
  add(at.j, at.i, at.l, at.k, in + at.k##l, at.k.size, out + at.i##j, at.i.size, false);
#define EXCHANGE(i, j, k, l) ONE_WAY(i, j, k, l) ONE_WAY(k, l, i, j)
  ROLLED for (int n = 0; n < job.coulombs; n++) {
    const double *in = job.packed_densities + n * job.packed;
    double *out = job.packed_coulomb + n * job.packed;
    EACH_COULOMB(COULOMB)
  }
  const long long aos = job.aos;
  ROLLED for (int n = 0; n < job.exchanges; n++) {
    const double *in = job.densities + n * aos * aos;
    double *out = job.exchange + n * aos * aos;
    EACH_EXCHANGE(EXCHANGE)
  }
}

#define CONTRACTION                                                                             \
  block_index i, block_index j, block_index k, block_index l, const double *in,                 \
      long long in_stride, double *out, long long out_stride, bool is_bra

// Spare threads repeat the last task at weight zero, to take part in shuffles and barriers.
INLINE task task_or_spare(const launch &job, int number, int end) {
  task own = job.tasks[number < end ? number : end - 1];
  if (number >= end) own.scale = 0;
  return own;
}
