#pragma once
// Integrals (ab|P) and (P|Q), written to the rows of a matrix whose columns are the fitting functions.
#include "job.h"

typedef struct {
  const pair_group *bras, *fitting;  // one group of bras, and several of lone fitting shells
  const loaded_class *classes;       // for each group of fitting shells
  // For each AO product of the bras: its row, and another that gets a copy. Negative ones are left out.
  const int64_t *rows, *mirrors;
  const double *row_factors;
  const int64_t *columns;  // likewise, for each fitting function
  const double *column_factors;
  void *out;
  int64_t group_count, width, is_single;
  int64_t adds;  // these pairs have more primitives elsewhere, whose integrals are in place already
  double omega, tolerance;
  int64_t next_batch, cancelled;
} three_centre_job;

// One ket function of a chunk: where it is in the blocks, and where it goes.
typedef struct {
  int64_t source, column;
  double factor;
} placed_column;

static int list_columns(const three_centre_job *job, const ket_chunk *chunk, int64_t block, placed_column *columns) {
  const pair_group *g = chunk->group;
  int count = 0;
  for (int k = 0; k < chunk->count; k++)
    for (int c = 0; c < g->first_size; c++) {
      const int64_t function = g->packed + chunk->index[k] * g->first_size + c;
      columns[count] = (placed_column){(k * block + c) * LANES, job->columns[function], job->column_factors[function]};
      count += job->columns[function] >= 0;
    }
  return count;
}

static void write_row(const three_centre_job *job, int64_t row, double factor, const scalar *values,
                      const placed_column *columns, int count) {
#define EACH_COLUMN(type, operation)                              \
  for (const placed_column *c = columns; c < columns + count; c++) \
    ((type *)job->out + row * job->width)[c->column] operation factor * c->factor * values[c->source]
  if (job->is_single) EACH_COLUMN(float, =);
  else if (job->adds) EACH_COLUMN(double, +=);
  else EACH_COLUMN(double, =);
}

static void write_chunk(const three_centre_job *job, const bra_batch *bra, ket_chunk *chunk, real *blocks,
                        placed_column *columns) {
  const int components = components_of(bra->group), size = chunk->group->first_size;
  const int count = list_columns(job, chunk, components * size, columns);
  contract_chunk(bra, chunk);
  for (int c = 0; c < contractions_of(bra->group); c++) {
    const finish_call call = finish_of(bra, chunk, c);
    chunk->class->kernel->store(&call, blocks);
    for (int n = 0; n < components; n++)
      for (int lane = 0; lane < bra->count; lane++) {
        const int64_t product = (bra->first + lane) * packed_size(bra->group) + c * components + n;
        const scalar *values = (const scalar *)(blocks + n * size) + lane;
        const int64_t row = job->rows[product], mirror = job->mirrors ? job->mirrors[product] : -1;
        if (row >= 0) write_row(job, row, job->row_factors[product], values, columns, count);
        if (mirror >= 0) write_row(job, mirror, job->row_factors[product], values, columns, count);
      }
  }
}

// Every thread runs this on the same job. Returns nonzero if memory ran out.
EXPORT int rcgc_three_centre(three_centre_job *job) {
  const unsigned mode = flush_subnormals();
  workspace w = {0};
  bra_batch bra;
  ket_chunk chunk;
  while (!w.exhausted && !__atomic_load_n(&job->cancelled, __ATOMIC_RELAXED)) {
    const int64_t first = LANES * __atomic_fetch_add(&job->next_batch, 1, __ATOMIC_RELAXED);
    if (first >= job->bras->count || !load_batch(&w, job->bras, first, 1, &bra)) break;
    double bound = 0;
    for (int lane = 0; lane < bra.count; lane++) bound = greater(bound, bra.pairs[lane].bound);
    for (const pair_group *g = job->fitting; g < job->fitting + job->group_count; g++) {
      if (!open_chunk(&w, &bra, g, job->classes + (g - job->fitting), job->omega, job->tolerance, &chunk)) break;
      real *blocks = reserve(&w, BLOCKS, chunk.capacity * components_of(bra.group) * g->first_size * sizeof(real));
      placed_column *columns = reserve(&w, PANELS, (chunk.capacity * g->first_size + 1) * sizeof(placed_column));
      for (int64_t k = 0; k < g->count && !w.exhausted;) {
        for (chunk.count = 0; k < g->count && chunk.count < chunk.capacity; k++) {
          chunk.index[chunk.count] = k, chunk.weight[chunk.count] = bound;
          chunk.count += bound * g->pairs[k].bound >= job->tolerance;
        }
        if (chunk.count) write_chunk(job, &bra, &chunk, blocks, columns);
      }
    }
  }
  restore_subnormals(mode);
  return release(&w);
}
