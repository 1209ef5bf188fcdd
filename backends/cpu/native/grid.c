// Densities, potential matrices and their derivatives on a grid. Threads draw batches from one counter.
#include "grid_response.h"

enum { SURVEY, DENSITIES, MATRICES, FORCES, RESPONSE, MOVED_RESPONSE, COUPLINGS, MOVED_MATRICES, HESSIAN_MATRICES, CURVATURES };

// For each shell, the largest sum of weight times (value^2 + gradient^2). The field is the weights.
static void survey(const grid_job *job, int64_t index, double *values) {
  const double *points = job->points + index * POINTS, *weights = job->fields + index * POINTS;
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
    job->norms[index * job->shell_count + (s - job->shells)] = __builtin_sqrt(largest);
  }
}

static void run_set(const grid_job *job, grid_batch *b, int64_t set, double *field, double *own) {
  const int64_t square = job->aos * job->aos;
  if (job->task != DENSITIES) read_potential(job, b, field);
  if (job->densities) gather(job, b, job->densities + set * square);
  switch (job->task) {
    case DENSITIES: add_density(job, b, field); break;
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

static void run_response(const grid_job *job, int64_t index, grid_batch *b, double *own) {
  grid_job local = *job;
  local.point_count = ROW;
  read_kernel(job, b, index, job->task == RESPONSE ? OF_DENSITY : OF_MOVED, job->task == COUPLINGS ? OF_MOVED : OF_MATRIX);
  (job->task == RESPONSE ? respond_to_densities : job->task == COUPLINGS ? couple_nuclei : respond_to_nuclei)(&local, b, own);
}

static void run_batch(const grid_job *job, int64_t index, grid_batch *b, double *own) {
  evaluate(job, index, b);
  if (!b->count) return;
  // Only these values enter a matrix product.
  const int multiplied = job->task > RESPONSE ? job->values : job->components == 5 ? 4 : 1;
  for (int k = 0; k < multiplied && k < 10; k++) copy_large(b, shifted(b->values, k));
  if (job->kernel) run_response(job, index, b, own);
  for (int64_t set = 0; set < job->sets && !job->kernel; set++)
    run_set(job, b, set, job->fields + set * job->components * job->point_count + index * POINTS, own);
}

// `own` is this thread's matrices or forces. Returns nonzero if memory ran out.
EXPORT int rcgc_grid(grid_job *job, double *own) {
  const unsigned mode = flush_subnormals();
  const int64_t n = job->most_aos, width = width_of(job), changes = job->sets * width * ROW + 1;
  grid_batch b = {.aos = room(n, sizeof(int)), .values = new_rows(n, job->values * ROW),
                  .first = new_rows(n, ROW), .second = new_rows(n, ROW), .third = new_rows(n, ROW),
                  .square = room(n * n, sizeof(double)), .single_square = room(n * n, sizeof(float)),
                  .single_fields = room(5 * ROW, sizeof(float)), .kernel = room(width * width * ROW, sizeof(double)),
                  .changes = room(changes, sizeof(double)), .potentials = calloc(changes, sizeof(double))};
  void *parts[] = {b.aos, b.values.large, b.values.all, b.first.large, b.first.all, b.second.large, b.second.all,
                   b.third.large, b.third.all, b.square, b.single_square, b.single_fields, b.kernel, b.changes, b.potentials};
  int exhausted = 0;
  for (size_t i = 0; i < sizeof parts / sizeof *parts; i++) exhausted |= !parts[i];
  while (!exhausted && !__atomic_load_n(&job->cancelled, __ATOMIC_RELAXED)) {
    const int64_t index = __atomic_fetch_add(&job->next_batch, 1, __ATOMIC_RELAXED);
    if (index >= job->batch_count) break;
    if (job->task == SURVEY) survey(job, index, b.values.large);
    else run_batch(job, index, &b, own);
  }
  for (size_t i = 0; i < sizeof parts / sizeof *parts; i++) free(parts[i]);
  restore_subnormals(mode);
  return exhausted;
}
