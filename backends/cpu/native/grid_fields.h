#pragma once
// In one batch: from density matrices to fields at the points, and from potentials to matrices and forces.
#include "grid_batch.h"

// Among an AO's values: the one of each row, and then its derivatives by x, y and z.
static const int RAISED[10][4] = {{0, 1, 2, 3},    {1, 4, 5, 6},    {2, 5, 7, 8},    {3, 6, 8, 9},    {4, 10, 11, 12},
                                  {5, 11, 13, 14}, {6, 12, 14, 15}, {7, 13, 16, 17}, {8, 14, 17, 18}, {9, 15, 18, 19}};

// The loops over AOs and points, once for each precision. `count` is a constant where they are used.
#define ROW_LOOPS(name, number, vector)                                                                      \
  /* out[k][point] += the sum over AOs of values[k] times other. */                                          \
  INLINE void sum_##name(const number *values, int stride, const number *other, int aos, int count,          \
                         double *out, int64_t out_stride) {                                                  \
    enum { STEP = sizeof(vector) / sizeof(number) };                                                         \
    for (int p = 0; p < POINTS && aos; p += 2 * STEP) {                                                      \
      vector totals[4][2] = {0};                                                                             \
      for (int64_t i = 0; i < aos; i++)                                                                      \
        UNROLLED for (int k = 0; k < count; k++)                                                             \
          UNROLLED for (int h = 0; h < 2; h++)                                                               \
            totals[k][h] += AT(vector, values + i * stride + k * ROW + p + h * STEP) *                       \
                            AT(vector, other + i * ROW + p + h * STEP);                                      \
      UNROLLED for (int k = 0; k < count; k++)                                                               \
        UNROLLED for (int q = 0; q < 2 * STEP; q++) out[k * out_stride + p + q] += totals[k][q / STEP][q % STEP]; \
    }                                                                                                        \
  }                                                                                                          \
  /* out = the sum over k of values[which[k]] times field[k]. */                                             \
  INLINE void weigh_##name(const number *values, int stride, const int *which, const number *field,          \
                           int64_t field_stride, int aos, int count, number *out) {                          \
    for (int64_t i = 0; i < aos; i++)                                                                        \
      for (int p = 0; p < POINTS; p += sizeof(vector) / sizeof(number)) {                                    \
        vector total = {0};                                                                                  \
        UNROLLED for (int k = 0; k < count; k++)                                                             \
          total += AT(vector, values + i * stride + which[k] * ROW + p) * AT(vector, field + k * field_stride + p); \
        AT(vector, out + i * ROW + p) = total;                                                               \
      }                                                                                                      \
  }                                                                                                          \
  /* forces[AO][axis] += the sum over points of values[which[axis]] times other, and times any field. */     \
  INLINE void push_##name(const number *values, int stride, const int *which, const number *other,           \
                          const number *field, const int *aos, int count, double *forces) {                  \
    enum { STEP = sizeof(vector) / sizeof(number) };                                                         \
    for (int64_t i = 0; i < count; i++) {                                                                    \
      vector totals[3] = {0};                                                                                \
      for (int p = 0; p < POINTS; p += STEP) {                                                               \
        vector weight = AT(vector, other + i * ROW + p);                                                     \
        if (field) weight *= AT(vector, field + p);                                                          \
        UNROLLED for (int k = 0; k < 3; k++) totals[k] += weight * AT(vector, values + i * stride + which[k] * ROW + p); \
      }                                                                                                      \
      UNROLLED for (int k = 0; k < 3; k++)                                                                   \
        for (int q = 0; q < STEP; q++) forces[3 * aos[i] + k] += totals[k][q];                               \
    }                                                                                                        \
  }
ROW_LOOPS(large, double, doubles)
ROW_LOOPS(small, float, floats)

INLINE float *small_rows(const grid_batch *b, rows r) { return r.all + (int64_t)b->large * r.stride; }

// Over the AOs from `start` to `end`, which are all large or all small.
INLINE void sum_over(const grid_job *job, const grid_batch *b, int start, int end, rows values, int count, double *out) {
  const int64_t row = start * values.stride, other = (int64_t)start * ROW;
  if (start < b->large) sum_large(values.large + row, values.stride, b->first.large + other, end - start, count, out, job->point_count);
  else sum_small(values.all + row, values.stride, b->first.all + other, end - start, count, out, job->point_count);
}

INLINE void sum_over_aos(const grid_job *job, const grid_batch *b, rows values, int count, double *out) {
  sum_over(job, b, 0, b->large, values, count, out);
  sum_over(job, b, b->large, b->count, values, count, out);
}

// Into the second rows, with components from `k` on of the field.
INLINE void weigh(const grid_job *job, const grid_batch *b, const int *which, const double *field, int k, int count) {
  const rows values = b->values;
  weigh_large(values.large, values.stride, which, field + k * job->point_count, job->point_count, b->large, count, b->second.large);
  weigh_small(small_rows(b, values), values.stride, which, b->single_fields + k * ROW, ROW, b->count - b->large, count,
              small_rows(b, b->second));
  copy_large(b, b->second);
}

// Weighted by component k of the field, unless there is no field. The values are RAISED[first + axis][raised].
INLINE void push(const grid_job *job, const grid_batch *b, int first, int raised, rows other, const double *field, int k,
                 double *forces) {
  const rows values = b->values;
  const int which[3] = {RAISED[first][raised], RAISED[first + 1][raised], RAISED[first + 2][raised]};
  push_large(values.large, values.stride, which, other.large, field ? field + k * job->point_count : 0, b->aos, b->large, forces);
  push_small(small_rows(b, values), values.stride, which, small_rows(b, other), field ? b->single_fields + k * ROW : 0,
             b->aos + b->large, b->count - b->large, forces);
}

// Leaves out the factor 2 of the gradient and the 1/2 of tau.
static void add_density(const grid_job *job, grid_batch *b, double *field) {
  multiply(job, b, b->values, b->first);
  if (job->components == 1) sum_over_aos(job, b, b->values, 1, field);
  else sum_over_aos(job, b, b->values, 4, field);
  for (int k = 1; job->components == 5 && k <= 3; k++) {
    multiply(job, b, shifted(b->values, k), b->first);
    sum_over_aos(job, b, shifted(b->values, k), 1, field + 4 * job->point_count);
  }
}

// The functions below need the potential in FP32 too.
static void read_potential(const grid_job *job, grid_batch *b, const double *field) {
  for (int k = 0; k < job->components; k++)
    for (int p = 0; p < POINTS; p += WIDTH)
      AT(few_floats, b->single_fields + k * ROW + p) = __builtin_convertvector(AT(doubles, field + k * job->point_count + p), few_floats);
}

static void weigh_by_potential(const grid_job *job, grid_batch *b, int value, const double *field) {
  if (job->components == 1) weigh(job, b, RAISED[value], field, 0, 1);
  else weigh(job, b, RAISED[value], field, 0, 4);
}

// Half of the potential between the AOs' values `left` and `right`. The caller adds the other's transpose.
static void add_matrix(const grid_job *job, grid_batch *b, int left, int right, const double *field, double *matrix) {
  weigh_by_potential(job, b, right, field);
  add_products(job, b, shifted(b->values, left), b->second, matrix);
  for (int k = 1; job->components == 5 && k <= 3; k++) {
    weigh(job, b, RAISED[right] + k, field, 4, 1);
    add_products(job, b, shifted(b->values, RAISED[left][k]), b->second, matrix);
  }
}

// The potential between three of the AOs' values, from `first` on, and the density's rows.
static void add_forces(const grid_job *job, grid_batch *b, int first, const double *field, double *forces) {
  weigh_by_potential(job, b, 0, field);
  multiply(job, b, b->values, b->first);
  multiply(job, b, b->second, b->third);
  push(job, b, first, 0, b->third, 0, 0, forces);
  for (int k = 0; k < job->components && k < 4; k++) push(job, b, first, k, b->first, field, k, forces);
  for (int k = 1; job->components == 5 && k <= 3; k++) {
    multiply(job, b, shifted(b->values, k), b->third);
    push(job, b, first, k, b->third, field, 4, forces);
  }
}
