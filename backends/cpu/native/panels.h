#pragma once
// A bra batch's rows of D, J and K, copied so that its lanes are interleaved.
#include "job.h"

// Copies one shell's rows of D into its panels, or adds the panels' K to its rows.
static void exchange_rows(const jk_job *job, real *panels, int size, int contractions, int lane,
                          int shell, int64_t first_ao, int is_flush) {
  const int64_t aos = job->aos, stride = 2 * size * LANES;
  if (is_flush) lock(job->locks + shell);
  for (int64_t n = 0; n < job->exchanges; n++)
    for (int c = 0; c < contractions; c++, panels += 2 * size * aos) {
      const int64_t rows = (n * aos + first_ao + c * size) * aos;
      scalar *entry = (scalar *)(panels + (is_flush ? size : 0)) + lane;
      const double *restrict density = job->densities + rows;
      double *restrict exchange = job->exchange + rows;
      // Blocks of columns keep the panel's lines in cache from one row to the next.
      for (int64_t start = 0; start < aos; start += 32)
        for (int64_t i = 0, end = smaller(aos, start + 32); i < size; i++) {
          if (is_flush) for (int64_t j = start; j < end; j++) exchange[i * aos + j] += entry[j * stride + i * LANES];
          else for (int64_t j = start; j < end; j++) entry[j * stride + i * LANES] = density[i * aos + j];
        }
    }
  if (is_flush) unlock(job->locks + shell);
}

enum { FIRST_ROWS = 1, SECOND_ROWS = 2 };

static void transfer_lane(const jk_job *job, const bra_batch *bra, bra_matrices *m, int lane, int rows,
                          int is_flush) {
  const pair_group *g = bra->group;
  const int components = components_of(g);
  const shell_pair *pair = bra->pairs + lane / bra->share;
  if (rows & FIRST_ROWS)
    exchange_rows(job, m->first_panels, g->first_size, g->first_contractions, lane, pair->first_shell,
                  pair->first_ao, is_flush);
  if (rows & SECOND_ROWS)
    exchange_rows(job, m->second_panels, g->second_size, g->second_contractions, lane, pair->second_shell,
                  pair->second_ao, is_flush);
  if (is_flush) lock(job->locks + job->shells);
  real *block = m->coulomb;
  for (int64_t n = 0; n < job->coulombs; n++) {
    int64_t at = n * job->packed + g->packed + (pair - g->pairs) * packed_size(g);
    for (int c = 0; c < contractions_of(g); c++, block += 2 * components)
      for (int i = 0; i < components; i++, at++) {
        if (is_flush) job->packed_coulomb[at] += block[components + i][lane];
        else block[i][lane] = job->packed_densities[at];
      }
  }
  if (is_flush) unlock(job->locks + job->shells);
}

static void transfer(const jk_job *job, const bra_batch *bra, bra_matrices *m, int is_flush) {
  for (int lane = 0; lane < bra->count * bra->share; lane++)
    transfer_lane(job, bra, m, lane, FIRST_ROWS | SECOND_ROWS, is_flush);
}

// `ket_coulomb` is indexed like a packed matrix, with `block_size` between densities.
static int load_matrices(workspace *w, const jk_job *job, const bra_batch *bra,
                         double *ket_coulomb, int64_t block_size, bra_matrices *m) {
  const pair_group *g = bra->group;
  const int64_t first = 2 * g->first_size * job->aos, second = 2 * g->second_size * job->aos;
  const int64_t firsts = job->exchanges * g->first_contractions * first;
  const int64_t seconds = job->exchanges * g->second_contractions * second;
  const size_t bytes = (firsts + seconds + 2 * job->coulombs * packed_size(g)) * sizeof(real);
  m->densities = (int)(job->coulombs > job->exchanges ? job->coulombs : job->exchanges);
  m->first_panels = reserve(w, PANELS, bytes);
  m->targets = reserve(w, TARGETS, contractions_of(g) * m->densities * sizeof(digest_target));
  m->own.shells = reserve(w, SHELL_WEIGHTS, job->shells * sizeof(double));
  m->rounding.shells = reserve(w, ROUNDING_WEIGHTS, job->shells * sizeof(double));
  m->nearness = job->stretches ? reserve(w, NEARNESS, job->shells * sizeof(double)) : 0;
  if (w->exhausted) return 0;
  memset(m->first_panels, 0, bytes);
  m->second_panels = m->first_panels + firsts;
  m->coulomb = m->second_panels + seconds;
  for (int c = 0; c < contractions_of(g); c++)
    for (int64_t n = 0; n < m->densities; n++)
      m->targets[c * m->densities + n] = (digest_target){
          m->first_panels + (n * g->first_contractions + c / g->second_contractions) * first,
          m->second_panels + (n * g->second_contractions + c % g->second_contractions) * second,
          m->coulomb + (n * contractions_of(g) + c) * 2 * components_of(g),
          job->ket_densities + n * job->packed, ket_coulomb + n * block_size};
  transfer(job, bra, m, 0);
  return 1;
}
