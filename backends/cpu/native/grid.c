// Densities, potential matrices and their derivatives on a grid. Threads draw batches from one counter.
#include "grid_batch.h"

enum { SURVEY, DENSITIES, MATRICES, FORCES, MOVED_DENSITIES, MOVED_MATRICES, HESSIAN_MATRICES, CURVATURES };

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
  if (start < b->large) sum_large(values.large + row, values.stride, b->first.large + other, end - start, count, out, job->field_count);
  else sum_small(values.all + row, values.stride, b->first.all + other, end - start, count, out, job->field_count);
}

INLINE void sum_over_aos(const grid_job *job, const grid_batch *b, rows values, int count, double *out) {
  sum_over(job, b, 0, b->large, values, count, out);
  sum_over(job, b, b->large, b->count, values, count, out);
}

// Into the second rows, with components from `k` on of the field.
INLINE void weigh(const grid_job *job, const grid_batch *b, const int *which, const double *field, int k, int count) {
  const rows values = b->values;
  weigh_large(values.large, values.stride, which, field + k * job->field_count, job->field_count, b->large, count, b->second.large);
  weigh_small(small_rows(b, values), values.stride, which, b->single_fields + k * ROW, ROW, b->count - b->large, count,
              small_rows(b, b->second));
  copy_large(b, b->second);
}

// Weighted by component k of the field, unless there is no field. The values are RAISED[first + axis][raised].
INLINE void push(const grid_job *job, const grid_batch *b, int first, int raised, rows other, const double *field, int k,
                 double *forces) {
  const rows values = b->values;
  const int which[3] = {RAISED[first][raised], RAISED[first + 1][raised], RAISED[first + 2][raised]};
  push_large(values.large, values.stride, which, other.large, field ? field + k * job->field_count : 0, b->aos, b->large, forces);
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
    sum_over_aos(job, b, shifted(b->values, k), 1, field + 4 * job->field_count);
  }
}

// Adds the first rows times the gradient of the AOs' value `raised` to a component, under each AO's atom.
static void add_by_atom(const grid_job *job, const grid_batch *b, int raised, int component, double *fields) {
  for (int start = 0, end = 0; start < b->count; start = end) {
    const int64_t atom = job->atoms[b->aos[start]];
    do end++;
    while (end < b->count && end != b->large && job->atoms[b->aos[end]] == atom);
    for (int axis = 0; axis < 3; axis++)
      sum_over(job, b, start, end, shifted(b->values, RAISED[raised][1 + axis]), 1,
               fields + ((3 * atom + axis) * job->components + component) * job->field_count);
  }
}

// The fields are [atom][axis][component][point]. Leaves out the sign, and the factor 2 of all but tau.
static void add_moved_densities(const grid_job *job, grid_batch *b, double *fields) {
  multiply(job, b, b->values, b->first);
  for (int k = 0; k < job->components && k < 4; k++) add_by_atom(job, b, k, k, fields);
  for (int k = 1; job->components > 1 && k <= 3; k++) {
    multiply(job, b, shifted(b->values, k), b->first);
    add_by_atom(job, b, 0, k, fields);
    if (job->components == 5) add_by_atom(job, b, k, 4, fields);
  }
}

// Returns whether any of it is nonzero. The field of a far atom is not.
static int read_potential(const grid_job *job, grid_batch *b, const double *field) {
  int any = 0;
  for (int k = 0; k < job->components; k++)
    for (int p = 0; p < POINTS; p++) {
      b->single_fields[k * ROW + p] = field[k * job->field_count + p];
      any |= field[k * job->field_count + p] != 0;
    }
  return any;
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

// For each shell, the largest sum of weight times (value^2 + gradient^2). The field is the weights.
static void survey(const grid_job *job, int64_t index, double *values) {
  const double *points = job->points + index * POINTS, *weights = job->fields + (index - job->first_batch) * POINTS;
  double low[3], high[3];
  for (int axis = 0; axis < 3; axis++) {
    const double *own = points + axis * job->point_count;
    low[axis] = high[axis] = own[0];
    for (int p = 0; p < POINTS; p++) {
      low[axis] = own[p] < low[axis] ? own[p] : low[axis];
      high[axis] = own[p] > high[axis] ? own[p] : high[axis];
    }
  }
  for (const grid_shell *s = job->shells; s < job->shells + job->shell_count; s++) {
    double square = 0, largest = 0;
    for (int axis = 0; axis < 3; axis++) {
      const double at = s->centre[axis], gap = at < low[axis] ? low[axis] - at : at > high[axis] ? at - high[axis] : 0;
      square += gap * gap;
    }
    if (square > s->reach * s->reach) continue;
    job->functions[2 * s->l](POINTS, points, job->point_count, s->centre, job->terms + s->terms, s->term_count, values, ROW);
    for (const double *v = values; v < values + 4 * ROW * s->size; v += 4 * ROW) {
      doubles total = {0};
      for (int p = 0; p < POINTS; p += WIDTH) {
        doubles squares = {0};
        UNROLLED for (int k = 0; k < 4; k++) squares += AT(doubles, v + k * ROW + p) * AT(doubles, v + k * ROW + p);
        total += squares * AT(doubles, weights + p);
      }
      if (!(lane_sum(total) <= largest)) largest = lane_sum(total);
    }
    job->norms[(index - job->first_batch) * job->shell_count + (s - job->shells)] = __builtin_sqrt(largest);
  }
}

static void run_set(const grid_job *job, grid_batch *b, int64_t set, double *field, double *own) {
  const int64_t square = job->aos * job->aos;
  if (job->task != DENSITIES && job->task != MOVED_DENSITIES && !read_potential(job, b, field)) return;
  if (job->densities) gather(job, b, job->densities + set * square);
  switch (job->task) {
    case DENSITIES: add_density(job, b, field); break;
    case MOVED_DENSITIES: add_moved_densities(job, b, field); break;
    case MATRICES: add_matrix(job, b, 0, 0, field, own + set * square); break;
    case FORCES: add_forces(job, b, 1, field, own); break;
    case CURVATURES:  // [xx xy xz, yy yz zz][AO][3]
      for (int n = 0; n < 2; n++) add_forces(job, b, 4 + 3 * n, field, own + n * 3 * job->aos);
      break;
    case MOVED_MATRICES:  // [the differentiated side][axis][AO][AO]
      for (int axis = 0; axis < 3; axis++) {
        add_matrix(job, b, 1 + axis, 0, field, own + axis * square);
        add_matrix(job, b, 0, 1 + axis, field, own + (3 + axis) * square);
      }
      break;
    case HESSIAN_MATRICES:  // [axis][axis][AO][AO]
      for (int n = 0; n < 9; n++) add_matrix(job, b, 1 + n / 3, 1 + n % 3, field, own + n * square);
  }
}

static void run_batch(const grid_job *job, int64_t index, grid_batch *b, double *own) {
  evaluate(job, index, b);
  // Only these values enter a matrix product.
  const int multiplied = job->task >= MOVED_DENSITIES ? job->values : job->components == 5 ? 4 : 1;
  for (int k = 0; k < multiplied && k < 10; k++) copy_large(b, shifted(b->values, k));
  double *fields = job->fields + (index - job->first_batch) * POINTS;
  for (int64_t set = 0; set < job->sets && b->count; set++)
    run_set(job, b, set, fields + set * job->components * job->field_count, own);
}

// `own` is this thread's matrices or forces. Returns nonzero if memory ran out.
EXPORT int rcgc_grid(grid_job *job, double *own) {
  const unsigned mode = flush_subnormals();
  const int64_t n = job->most_aos;
  grid_batch b = {0, 0, room(n, sizeof(int)), new_rows(n, job->values * ROW), new_rows(n, ROW), new_rows(n, ROW),
                  new_rows(n, ROW), room(n * n, sizeof(double)), room(n * n, sizeof(float)), room(5 * ROW, sizeof(float))};
  void *parts[] = {b.aos, b.values.large, b.values.all, b.first.large, b.first.all, b.second.large, b.second.all,
                   b.third.large, b.third.all, b.square, b.single_square, b.single_fields};
  int exhausted = 0;
  for (size_t i = 0; i < sizeof parts / sizeof *parts; i++) exhausted |= !parts[i];
  while (!exhausted && !__atomic_load_n(&job->cancelled, __ATOMIC_RELAXED)) {
    const int64_t drawn = __atomic_fetch_add(&job->next_batch, 1, __ATOMIC_RELAXED), index = job->first_batch + drawn;
    if (drawn * POINTS >= job->field_count) break;
    if (job->task == SURVEY) survey(job, index, b.values.large);
    else run_batch(job, index, &b, own);
  }
  for (size_t i = 0; i < sizeof parts / sizeof *parts; i++) free(parts[i]);
  restore_subnormals(mode);
  return exhausted;
}
