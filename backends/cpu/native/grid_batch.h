#pragma once
// One batch of grid points: the values of the AOs that matter there, and products with them.
// The large AOs come first and are held in FP64. Any product with a small one is made in FP32.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "subnormals.h"

// A row holds one value at each point. The padding keeps rows out of each other's cache sets.
enum { POINTS = 128, ROW = POINTS + 16 };

typedef void ao_function(long count, const void *points, long point_stride, const double *constants,
                         const double *terms, long term_count, void *out, long out_stride);
// A BLAS may have integers of 32 bits or of 64. The low half comes first, so these serve both.
typedef const int64_t blas_int;
typedef void gemm(const char *, const char *, blas_int *m, blas_int *n, blas_int *k, const void *alpha,
                  const void *a, blas_int *lda, const void *b, blas_int *ldb, const void *beta, void *c,
                  blas_int *ldc);

typedef struct {
  double centre[3], reach;
  int64_t terms;  // where its exponents and coefficients begin
  int32_t term_count, l, size, first_ao;
  int64_t is_kept;  // whether its values cost more to compute than to read
} grid_shell;

typedef struct {
  const grid_shell *shells;
  const double *terms;
  ao_function *const *functions;  // [l][FP64, FP32]
  gemm *dgemm, *sgemm;
  const double *points;  // [axis][point]
  const int64_t *starts;  // [batch][2]: where in `lists` its large shells begin, and its small ones
  const int32_t *lists;
  const double *densities;  // [set][AO][AO], symmetric
  double *fields;           // [set][component][point]: densities to fill, weighted potentials, or weights
  float *norms;             // [batch][shell], to fill
  const double *kernel;     // [spin and component][the same][place]: the functional's second derivatives
  const int64_t *places;    // of each point, in the kernel
  const int64_t *atoms;     // of each AO
  char *kept;               // values from an earlier run, after a flag for each batch that has them
  const int64_t *kept_starts;
  int64_t kept_batches;     // this many leading batches have a place there
  int64_t shell_count, aos, batch_count, point_count, sets, spins, place_count, first_atom;
  int64_t components;  // of a field: 1, 4 with the gradient, or 5 with tau
  int64_t values;      // of an AO: 1, or 4, 10 or 20 with derivatives up to the first, second or third
  int64_t most_aos, task, next_batch, cancelled;
} grid_job;

// A row for each AO, `stride` apart. The FP32 rows of large AOs are copies.
typedef struct {
  double *large;
  float *all;
  int64_t stride;
} rows;

typedef struct {
  int large, count, *aos;
  rows values, first, second, third;
  double *square;
  float *single_square, *single_fields;
  double *kernel, *changes, *potentials;  // of a response, each with rows of points
} grid_batch;

INLINE rows shifted(rows r, int component) {
  return (rows){r.large + component * ROW, r.all + component * ROW, r.stride};
}

static void *room(size_t count, size_t size) { return aligned_alloc(64, (count * size + 64) / 64 * 64); }

static rows new_rows(int64_t count, int stride) {
  return (rows){room(count * stride, sizeof(double)), room(count * stride, sizeof(float)), stride};
}

// FP32 keeps more digits of coordinates that start from one of the batch's own points.
static void evaluate(const grid_job *job, int64_t index, grid_batch *b) {
  const double *points = job->points + index * POINTS;
  const int64_t *starts = job->starts + 2 * index;
  float near[3][POINTS];
  for (int axis = 0; axis < 3; axis++)
    for (int p = 0; p < POINTS; p++) near[axis][p] = points[axis * job->point_count + p] - points[axis * job->point_count];
  b->count = b->large = 0;
  char *kept = index < job->kept_batches ? job->kept + job->kept_starts[index] : 0;
  const int is_filled = kept && job->kept[index];
  for (int64_t at = starts[0]; at < starts[2]; at++) {
    const grid_shell *s = job->shells + job->lists[at];
    const int is_large = at < starts[1];
    const int64_t row = (int64_t)b->count * b->values.stride;
    void *out = is_large ? (void *)(b->values.large + row) : b->values.all + row;
    const size_t bytes = s->size * b->values.stride * (is_large ? sizeof(double) : sizeof(float));
    if (is_filled && s->is_kept) {
      memcpy(out, kept, bytes);
    } else if (is_large) {
      job->functions[2 * s->l](POINTS, points, job->point_count, s->centre, job->terms + s->terms, s->term_count, out, ROW);
    } else {
      double centre[3];
      for (int axis = 0; axis < 3; axis++) centre[axis] = s->centre[axis] - points[axis * job->point_count];
      job->functions[2 * s->l + 1](POINTS, near, POINTS, centre, job->terms + s->terms, s->term_count, out, ROW);
    }
    if (kept && s->is_kept) {
      if (!is_filled) memcpy(kept, out, bytes);
      kept += bytes;
    }
    b->large += is_large * s->size;
    for (int i = 0; i < s->size; i++) b->aos[b->count++] = s->first_ao + i;
  }
  if (kept) job->kept[index] = 1;
}

typedef float floats __attribute__((vector_size(8 * WIDTH), may_alias, aligned(4)));
typedef float few_floats __attribute__((vector_size(4 * WIDTH), may_alias, aligned(4)));
#define AT(type, pointer) (*(type *)(pointer))

static void copy_large(const grid_batch *b, rows r) {
  for (int64_t at = 0; b->large < b->count && at < (int64_t)b->large * r.stride; at += r.stride)
    for (int p = 0; p < POINTS; p += WIDTH)
      AT(few_floats, r.all + at + p) = __builtin_convertvector(AT(doubles, r.large + at + p), few_floats);
}

static void gather(const grid_job *job, grid_batch *b, const double *density) {
  const int n = b->count, large = b->large, *aos = b->aos;
  for (int i = 0; i < n; i++) {
    const double *from = density + aos[i] * job->aos;
    if (i < large) for (int j = 0; j < large; j++) b->square[i * large + j] = from[aos[j]];
    for (int j = i < large ? large : 0; j < n; j++) b->single_square[(int64_t)i * n + j] = from[aos[j]];
  }
}

static const double ONE = 1, ZERO = 0;
static const float SINGLE_ONE = 1, SINGLE_ZERO = 0;
static blas_int ALL_POINTS = POINTS;

// out = D in, with the gathered density. `in` must have its copies.
static void multiply(const grid_job *job, const grid_batch *b, rows in, rows out) {
  blas_int n = b->count, large = b->large, small = n - large;
  if (large)
    job->dgemm("N", "N", &ALL_POINTS, &large, &large, &ONE, in.large, &in.stride, b->square, &large, &ZERO, out.large, &out.stride);
  if (!small) return;
  job->sgemm("N", "N", &ALL_POINTS, &small, &n, &SINGLE_ONE, in.all, &in.stride, b->single_square + (int64_t)large * n, &n,
             &SINGLE_ZERO, out.all + (int64_t)large * out.stride, &out.stride);
  if (!large) return;
  job->sgemm("N", "N", &ALL_POINTS, &large, &small, &SINGLE_ONE, in.all + (int64_t)large * in.stride, &in.stride,
             b->single_square + large, &n, &SINGLE_ZERO, out.all, &out.stride);
  for (int64_t at = 0; at < (int64_t)large * out.stride; at += out.stride)
    for (int p = 0; p < POINTS; p += WIDTH)
      AT(doubles, out.large + at + p) += __builtin_convertvector(AT(few_floats, out.all + at + p), doubles);
}

// matrix[i, j] += one[i] . other[j]. Both must have their copies.
static void add_products(const grid_job *job, const grid_batch *b, rows one, rows other, double *matrix) {
  blas_int n = b->count, large = b->large, small = n - large;
  const int *aos = b->aos;
  if (large)
    job->dgemm("T", "N", &large, &large, &ALL_POINTS, &ONE, other.large, &other.stride, one.large, &one.stride, &ZERO, b->square, &large);
  if (small)
    job->sgemm("T", "N", &n, &small, &ALL_POINTS, &SINGLE_ONE, other.all, &other.stride, one.all + (int64_t)large * one.stride,
               &one.stride, &SINGLE_ZERO, b->single_square + (int64_t)large * n, &n);
  if (small && large)
    job->sgemm("T", "N", &small, &large, &ALL_POINTS, &SINGLE_ONE, other.all + (int64_t)large * other.stride, &other.stride,
               one.all, &one.stride, &SINGLE_ZERO, b->single_square + large, &n);
  for (int i = 0; i < n; i++) {
    double *to = matrix + aos[i] * job->aos;
    if (i < large) for (int j = 0; j < large; j++) to[aos[j]] += b->square[i * large + j];
    for (int j = i < large ? large : 0; j < n; j++) to[aos[j]] += b->single_square[(int64_t)i * n + j];
  }
}
