// VV10's sums over pairs of points, each pair met once. The generated pair function comes before
// this file, and sets the precision. Threads draw rows of tiles from one counter.
#include <stdint.h>
#include <string.h>

#include "subnormals.h"

enum { TILE = 512, INPUTS = 6, SUMS = 3 };

typedef struct {
  const double *points;  // [tile][input][point]
  const char *is_ours;   // [tile][tile], for this precision
  int64_t tiles, next_tile, cancelled;
} vv10_job;

// `totals` is [tile][sum][point].
static void meet_tiles(const vv10_job *job, int64_t row, int64_t column, double *totals) {
  const double *rows = job->points + row * INPUTS * TILE, *columns = job->points + column * INPUTS * TILE;
  real inputs[INPUTS][TILE / LANES], sums[SUMS][TILE / LANES];
  // FP32 keeps more digits of coordinates that start from one of these points.
  double origin[INPUTS] = {rows[0], rows[TILE], rows[2 * TILE]};
  for (int k = 0; k < INPUTS; k++)
    for (int v = 0; v < TILE / LANES; v++)
      inputs[k][v] = __builtin_convertvector(*(const double_lanes *)(columns + k * TILE + v * LANES) - origin[k], real);
  memset(sums, 0, sizeof sums);
  for (int p = 0; p < TILE; p++) {
    double constants[INPUTS];
    UNROLLED for (int k = 0; k < INPUTS; k++) constants[k] = rows[k * TILE + p] - origin[k];
    real own[SUMS] = {0};
    for (int v = 0; v < TILE / LANES; v++) {
      real terms[2 * SUMS];
      rcgc_function(LANES, (const scalar *)(inputs[0] + v), TILE, constants, 0, 0, (scalar *)terms, LANES);
      UNROLLED for (int k = 0; k < SUMS; k++) sums[k][v] += terms[k], own[k] += terms[SUMS + k];
    }
    UNROLLED for (int k = 0; k < SUMS; k++) totals[(row * SUMS + k) * TILE + p] += lane_sum(own[k]);
  }
  // A tile that meets itself has had both orders of each pair.
  for (int k = 0; k < SUMS && row != column; k++)
    for (int v = 0; v < TILE / LANES; v++)
      *(double_lanes *)(totals + (column * SUMS + k) * TILE + v * LANES) += __builtin_convertvector(sums[k][v], double_lanes);
}

// `totals` is this thread's own.
EXPORT int rcgc_vv10(vv10_job *job, double *totals) {
  const unsigned mode = flush_subnormals();
  while (!__atomic_load_n(&job->cancelled, __ATOMIC_RELAXED)) {
    // The longest rows come first.
    const int64_t row = job->tiles - 1 - __atomic_fetch_add(&job->next_tile, 1, __ATOMIC_RELAXED);
    if (row < 0) break;
    for (int64_t column = 0; column <= row; column++)
      if (job->is_ours[row * job->tiles + column]) meet_tiles(job, row, column, totals);
  }
  restore_subnormals(mode);
  return 0;
}
