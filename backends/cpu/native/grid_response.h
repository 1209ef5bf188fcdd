#pragma once
// In one batch: the functional's response to changes of the density, and to moving the nuclei.
// These fields stay in the batch, so the job's `point_count` is ROW here.
#include "grid_fields.h"

// What each component of a field leaves out, by the function that makes it or takes it.
static const double OF_DENSITY[] = {1, 2, 2, 2, 0.5}, OF_MOVED[] = {-2, -2, -2, -2, -1}, OF_MATRIX[] = {0.5, 1, 1, 1, 0.25};

INLINE int64_t width_of(const grid_job *job) { return job->spins * job->components; }

static void read_kernel(const grid_job *job, grid_batch *b, int64_t index, const double *from, const double *to) {
  const int64_t width = width_of(job), *places = job->places + index * POINTS;
  const double *weights = job->fields + index * POINTS;
  for (int64_t n = 0; n < width * width; n++) {
    const double scale = from[n / width % job->components] * to[n % job->components], *row = job->kernel + n * job->place_count;
    for (int p = 0; p < POINTS; p++) b->kernel[n * ROW + p] = weights[p] ? scale * weights[p] * row[places[p]] : 0;
  }
}

static void apply_kernel(const grid_job *job, const grid_batch *b, const double *change, double *potential) {
  const int64_t width = width_of(job);
  for (int64_t y = 0; y < width; y++)
    for (int p = 0; p < POINTS; p += WIDTH) {
      doubles total = {0};
      for (int64_t x = 0; x < width; x++) total += AT(doubles, change + x * ROW + p) * AT(doubles, b->kernel + (x * width + y) * ROW + p);
      AT(doubles, potential + y * ROW + p) = total;
    }
}

static void add_response(const grid_job *job, grid_batch *b, const double *change, double *matrices) {
  apply_kernel(job, b, change, b->potentials);
  for (int64_t spin = 0; spin < job->spins; spin++) {
    const double *potential = b->potentials + spin * job->components * ROW;
    read_potential(job, b, potential);
    add_matrix(job, b, 0, 0, potential, matrices + spin * job->aos * job->aos);
  }
}

// The densities and the matrices are [set][spin][AO][AO].
static void respond_to_densities(const grid_job *job, grid_batch *b, double *matrices) {
  const int64_t square = job->aos * job->aos;
  for (int64_t set = 0; set < job->sets; set++) {
    memset(b->changes, 0, width_of(job) * ROW * sizeof(double));
    for (int64_t spin = 0; spin < job->spins; spin++) {
      gather(job, b, job->densities + (set * job->spins + spin) * square);
      add_density(job, b, b->changes + spin * job->components * ROW);
    }
    add_response(job, b, b->changes, matrices + set * job->spins * square);
  }
}

// Adds the first rows times the gradient of the AOs' value `raised`, under each AO's atom.
static void add_by_atom(const grid_job *job, const grid_batch *b, int raised, double *component) {
  for (int start = 0, end = 0; start < b->count; start = end) {
    const int64_t atom = job->atoms[b->aos[start]], set = 3 * (atom - job->first_atom);
    do end++;
    while (end < b->count && end != b->large && job->atoms[b->aos[end]] == atom);
    for (int axis = 0; axis < 3 && set >= 0 && set < job->sets; axis++)
      sum_over(job, b, start, end, shifted(b->values, RAISED[raised][1 + axis]), 1, component + (set + axis) * width_of(job) * ROW);
  }
}

// The changes become the derivatives of the density. A set is a coordinate, from `first_atom` on.
static void move_nuclei(const grid_job *job, grid_batch *b) {
  memset(b->changes, 0, job->sets * width_of(job) * ROW * sizeof(double));
  for (int64_t spin = 0; spin < job->spins; spin++) {
    double *field = b->changes + spin * job->components * ROW;
    gather(job, b, job->densities + spin * job->aos * job->aos);
    multiply(job, b, b->values, b->first);
    for (int k = 0; k < job->components && k < 4; k++) add_by_atom(job, b, k, field + k * ROW);
    for (int k = 1; job->components > 1 && k <= 3; k++) {
      multiply(job, b, shifted(b->values, k), b->first);
      add_by_atom(job, b, 0, field + k * ROW);
      if (job->components == 5) add_by_atom(job, b, k, field + 4 * ROW);
    }
  }
}

static int reaches(const grid_job *job, const grid_batch *b, int64_t atom) {
  for (int i = 0; i < b->count; i++)
    if (job->atoms[b->aos[i]] == atom) return 1;
  return 0;
}

static void respond_to_nuclei(const grid_job *job, grid_batch *b, double *matrices) {
  move_nuclei(job, b);
  for (int64_t set = 0; set < job->sets; set++)
    if (reaches(job, b, job->first_atom + set / 3))
      add_response(job, b, b->changes + set * width_of(job) * ROW, matrices + set * job->spins * job->aos * job->aos);
}

// The kernel between the density's derivatives, as [set][set]. The rows' padding holds zeros.
static void couple_nuclei(const grid_job *job, grid_batch *b, double *hessian) {
  blas_int length = width_of(job) * ROW;
  move_nuclei(job, b);
  for (int64_t set = 0; set < job->sets; set++) apply_kernel(job, b, b->changes + set * length, b->potentials + set * length);
  job->dgemm("T", "N", &job->sets, &job->sets, &length, &ONE, b->changes, &length, b->potentials, &length, &ONE, hessian, &job->sets);
}
