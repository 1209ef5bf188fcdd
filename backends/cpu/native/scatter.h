#pragma once
// Integrals added into a caller's array, wherever it wants each.
#include "batch.h"

// For each AO product of a group's pairs: a factor, and an offset that is negative to skip it.
typedef struct {
  const pair_group *group;
  const int64_t *offsets;
  const double *factors;
} placed_pairs;

typedef struct {
  const loaded_class *class;
  placed_pairs bras, kets;
  int64_t first, end;  // the bras to take
  // An integral goes to the sum of its two offsets, or to their place in a packed triangle.
  int64_t is_triangle;
  int64_t is_same;  // bras and kets are one group, of which each two pairs meet once
  double omega, tolerance, *out;
} scatter_job;

static void scatter_block(const scatter_job *job, const bra_batch *bra, int contraction, int64_t ket,
                          const real *blocks) {
  const int rows = components_of(bra->group), columns = components_of(job->kets.group);
  const int64_t width = packed_size(job->kets.group), *ket_offsets = job->kets.offsets + ket * width;
  const double *ket_factors = job->kets.factors + ket * width;
  for (int lane = 0; lane < bra->count; lane++) {
    const int64_t pair = bra->first + lane, first_row = pair * packed_size(bra->group) + contraction * rows;
    if (job->is_same && ket > pair) continue;
    for (int row = 0; row < rows; row++) {
      const int64_t i = job->bras.offsets[first_row + row];
      if (i < 0) continue;
      const double factor = job->bras.factors[first_row + row] * (job->is_same && ket == pair ? 0.5 : 1);
      double *line = job->out + (job->is_triangle ? i * (i + 1) / 2 : i);
      for (int64_t start = 0; start < width; start += columns) {
        const scalar *values = (const scalar *)(blocks + start * rows + row * columns) + lane;
        for (int64_t n = start; n < start + columns; n++, values += LANES) {
          const int64_t k = ket_offsets[n];
          if (k < 0) continue;
          double *to = job->is_triangle && k > i ? job->out + k * (k + 1) / 2 + i : line + k;
          *to += factor * ket_factors[n] * *values;
        }
      }
    }
  }
}

// Returns nonzero if memory ran out.
EXPORT int rcgc_scatter(const scatter_job *job) {
  const unsigned mode = flush_subnormals();
  const pair_group *kets = job->kets.group;
  const int64_t size = components_of(job->bras.group) * packed_size(kets);
  workspace w = {0};
  bra_batch bra;
  ket_chunk chunk;
  for (int64_t first = job->first; first < job->end; first += LANES) {
    if (!load_batch(&w, job->bras.group, first, 1, &bra)) break;
    if (!open_chunk(&w, &bra, kets, job->class, job->omega, job->tolerance, &chunk)) break;
    real *blocks = reserve(&w, BLOCKS, chunk.capacity * size * sizeof(real));
    if (w.exhausted) break;
    bra.count = (int)smaller(bra.count, job->end - first);
    double bound = 0;
    for (int lane = 0; lane < bra.count; lane++) bound = greater(bound, bra.pairs[lane].bound);
    for (int64_t k = 0, end = job->is_same ? first + bra.count : kets->count; k < end;) {
      for (chunk.count = 0; k < end && chunk.count < chunk.capacity; k++) {
        chunk.index[chunk.count] = k, chunk.weight[chunk.count] = bound;
        chunk.count += bound * kets->pairs[k].bound >= job->tolerance;
      }
      if (chunk.count) contract_chunk(&bra, &chunk);
      for (int c = 0; chunk.count && c < contractions_of(bra.group); c++) {
        const finish_call call = finish_of(&bra, &chunk, c);
        job->class->kernel->store(&call, blocks);
        for (int n = 0; n < chunk.count; n++) scatter_block(job, &bra, c, chunk.index[n], blocks + n * size);
      }
    }
  }
  restore_subnormals(mode);
  return release(&w);
}
