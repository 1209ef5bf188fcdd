#pragma once
// A bra batch's rows of D, J and K, copied so that its lanes are interleaved.
#include "job.h"

// One shell of each pair has a panel for each density and contraction: [AO][D or K][component].
// Rows and panels are exchanged a square tile at a time, so the AOs are padded to whole tiles.
INLINE int64_t panel_length(const jk_job *job, int size) { return 2 * size * ((job->aos + LANES - 1) / LANES * LANES); }

enum { FIRST_ROWS = 1, SECOND_ROWS = 2 };

typedef struct {
  real *panels;
  int size, contractions;
} panel_set;

INLINE panel_set panels_of(const bra_batch *bra, const bra_matrices *m, int rows) {
  const pair_group *g = bra->group;
  return rows == FIRST_ROWS ? (panel_set){m->first_panels, g->first_size, g->first_contractions}
                            : (panel_set){m->second_panels, g->second_size, g->second_contractions};
}

// The next `count` numbers, or as many as there are lanes.
INLINE real read_lanes(const double *from, int64_t count) {
  if (count >= LANES) return __builtin_convertvector(*(const double_lanes *)from, real);
  real x = {0};
  ROLLED for (int k = 0; k < count; k++) x[k] = from[k];
  return x;
}

INLINE void add_lanes(double *to, const real *x, int64_t count) {
  if (count >= LANES) *(double_lanes *)to += __builtin_convertvector(*x, double_lanes);
  else ROLLED for (int k = 0; k < count; k++) to[k] += (*x)[k];
}

// Copies the rows of D, and clears K. An idle lane has no weight, and repeats the last pair.
static void load_panels(const jk_job *job, const bra_batch *bra, const bra_matrices *m, int rows) {
  const int64_t aos = job->aos;
  panel_set own = panels_of(bra, m, rows);
  const double *densities[LANES];
  for (int lane = 0; lane < LANES; lane++) {
    const shell_pair *pair = bra->pairs + smaller(lane / bra->share, bra->count - 1);
    densities[lane] = job->densities + (rows == FIRST_ROWS ? pair->first_ao : pair->second_ao) * aos;
  }
  for (int64_t n = 0; n < job->exchanges; n++)
    for (int c = 0; c < own.contractions; c++, own.panels += panel_length(job, own.size))
      for (int i = 0; i < own.size; i++) {
        const int64_t row = (n * aos + c * own.size + i) * aos;
        real *entry = own.panels + i;
        for (int64_t start = 0; start < aos; start += LANES) {
          real tile[LANES];
          UNROLLED for (int k = 0; k < LANES; k++) tile[k] = read_lanes(densities[k] + row + start, aos - start);
          transpose(tile);
          UNROLLED for (int k = 0; k < LANES; k++, entry += 2 * own.size) entry[0] = tile[k], entry[own.size] = splat(0);
        }
      }
}

// Turns each tile of K, so that a vector holds one lane's sums for consecutive AOs.
static void turn_exchange(const jk_job *job, const bra_batch *bra, const bra_matrices *m, int rows) {
  const panel_set own = panels_of(bra, m, rows);
  const int64_t step = 2 * own.size, length = job->exchanges * own.contractions * panel_length(job, own.size);
  for (real *first = own.panels; first < own.panels + length; first += LANES * step)
    for (real *entry = first + own.size; entry < first + step; entry++) {
      real tile[LANES];
      UNROLLED for (int k = 0; k < LANES; k++) tile[k] = entry[k * step];
      transpose(tile);
      UNROLLED for (int k = 0; k < LANES; k++) entry[k * step] = tile[k];
    }
}

// Adds one lane of the turned panels to its rows of K.
static void flush_exchange(const jk_job *job, const bra_batch *bra, const bra_matrices *m, int rows, int lane) {
  const shell_pair *pair = bra->pairs + lane / bra->share;
  const int64_t aos = job->aos, first_ao = rows == FIRST_ROWS ? pair->first_ao : pair->second_ao;
  char *flag = job->locks + (rows == FIRST_ROWS ? pair->first_shell : pair->second_shell);
  panel_set own = panels_of(bra, m, rows);
  lock(flag);
  for (int64_t n = 0; n < job->exchanges; n++)
    for (int c = 0; c < own.contractions; c++, own.panels += panel_length(job, own.size))
      for (int i = 0; i < own.size; i++) {
        double *row = job->exchange + (n * aos + first_ao + c * own.size + i) * aos;
        for (int64_t start = 0; start < aos; start += LANES)
          add_lanes(row + start, own.panels + (2 * (start + lane) + 1) * own.size + i, aos - start);
      }
  unlock(flag);
}

// Copies one lane's block of the packed D, or adds its J to the packed matrix.
static void exchange_coulomb(const jk_job *job, const bra_batch *bra, const bra_matrices *m, int lane, int is_flush) {
  const pair_group *g = bra->group;
  const int components = components_of(g);
  if (is_flush) lock(job->locks + job->shells);
  real *block = m->coulomb;
  for (int64_t n = 0; n < job->coulombs; n++) {
    int64_t at = n * job->packed + g->packed + (bra->first + lane / bra->share) * packed_size(g);
    for (int c = 0; c < contractions_of(g); c++, block += 2 * components)
      for (int i = 0; i < components; i++, at++) {
        if (is_flush) job->packed_coulomb[at] += block[components + i][lane];
        else block[i][lane] = job->packed_densities[at];
      }
  }
  if (is_flush) unlock(job->locks + job->shells);
}

// `rows` says whose panels. They are turned once, and then flushed lane by lane.
static void turn_panels(const jk_job *job, const bra_batch *bra, const bra_matrices *m, int rows) {
  if (rows & FIRST_ROWS) turn_exchange(job, bra, m, FIRST_ROWS);
  if (rows & SECOND_ROWS) turn_exchange(job, bra, m, SECOND_ROWS);
}

static void flush_lane(const jk_job *job, const bra_batch *bra, const bra_matrices *m, int rows, int lane) {
  if (rows & FIRST_ROWS) flush_exchange(job, bra, m, FIRST_ROWS, lane);
  if (rows & SECOND_ROWS) flush_exchange(job, bra, m, SECOND_ROWS, lane);
  exchange_coulomb(job, bra, m, lane, 1);
}

static void flush_matrices(const jk_job *job, const bra_batch *bra, const bra_matrices *m) {
  turn_panels(job, bra, m, FIRST_ROWS | SECOND_ROWS);
  for (int lane = 0; lane < bra->count * bra->share; lane++) flush_lane(job, bra, m, FIRST_ROWS | SECOND_ROWS, lane);
}

// `ket_coulomb` is indexed like a packed matrix, with `block_size` between densities.
static int place_matrices(workspace *w, const jk_job *job, const bra_batch *bra,
                          double *ket_coulomb, int64_t block_size, bra_matrices *m) {
  const pair_group *g = bra->group;
  const int64_t first = panel_length(job, g->first_size), second = panel_length(job, g->second_size);
  const int64_t firsts = job->exchanges * g->first_contractions * first;
  const int64_t seconds = job->exchanges * g->second_contractions * second;
  const size_t coulomb_bytes = 2 * job->coulombs * packed_size(g) * sizeof(real);
  m->densities = (int)(job->coulombs > job->exchanges ? job->coulombs : job->exchanges);
  m->first_panels = reserve(w, PANELS, (firsts + seconds) * sizeof(real) + coulomb_bytes);
  m->targets = reserve(w, TARGETS, contractions_of(g) * m->densities * sizeof(digest_target));
  m->own.shells = reserve(w, SHELL_WEIGHTS, job->shells * sizeof(double));
  m->rounding.shells = reserve(w, ROUNDING_WEIGHTS, job->shells * sizeof(double));
  m->nearness = job->stretches ? reserve(w, NEARNESS, job->shells * sizeof(double)) : 0;
  if (w->exhausted) return 0;
  m->second_panels = m->first_panels + firsts;
  m->coulomb = memset(m->second_panels + seconds, 0, coulomb_bytes);
  for (int c = 0; c < contractions_of(g); c++)
    for (int64_t n = 0; n < m->densities; n++)
      m->targets[c * m->densities + n] = (digest_target){
          m->first_panels + (n * g->first_contractions + c / g->second_contractions) * first,
          m->second_panels + (n * g->second_contractions + c % g->second_contractions) * second,
          m->coulomb + (n * contractions_of(g) + c) * 2 * components_of(g),
          job->ket_densities + n * job->packed, ket_coulomb + n * block_size};
  m->is_loaded = 0;
  return 1;
}

// Many batches meet no ket in one of the precisions, so this waits for the first that they do.
static void load_matrices(const jk_job *job, const bra_batch *bra, bra_matrices *m) {
  if (m->is_loaded) return;
  m->is_loaded = 1;
  load_panels(job, bra, m, FIRST_ROWS);
  load_panels(job, bra, m, SECOND_ROWS);
  for (int lane = 0; lane < bra->count * bra->share; lane++) exchange_coulomb(job, bra, m, lane, 0);
}
