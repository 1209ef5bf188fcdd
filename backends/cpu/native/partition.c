// The share of space that belongs to one atom, at that atom's points. The generated step function
// comes before this file.
//
// A cell function is a product of steps under 1. So with the nearest atoms first, most cells show
// after a few factors that they cannot matter.
#include <stdint.h>
#include <stdlib.h>

enum { BATCH = 16, VECTORS = BATCH / LANES, NEAREST = 12 };
// A cell is left out if it could move a share by no more than this.
static const double NEGLIGIBLE = 1e-13;

typedef struct {
  const double *centres;  // [atom][axis]
  const double *pairs;    // [atom][atom]: the step function's constants
  const double *points;   // [axis][point], in compact batches
  double *shares;
  int64_t atoms, owner, count;
} partition_job;

typedef struct {
  real lanes[VECTORS];
} batch;

INLINE int exceeds(const batch *value, const batch *limit) {
  lane_bits any = {0};
  UNROLLED for (int v = 0; v < VECTORS; v++) any |= (lane_bits)(value->lanes[v] > limit->lanes[v]);
  UNROLLED for (int i = 1; i < LANES; i++) any[0] |= any[i];
  return any[0] != 0;
}

// Zero if the product has fallen to `limit` at every point.
INLINE batch cell_of(const partition_job *job, const batch *distances, const int *order, int atom, const batch *limit) {
  const double *constants = job->pairs + 2 * atom * job->atoms;
  batch cell;
  UNROLLED for (int v = 0; v < VECTORS; v++) cell.lanes[v] = splat(1);
  for (int n = 0; n < job->atoms; n++) {
    const int other = order[n];
    if (other == atom) continue;
    UNROLLED for (int v = 0; v < VECTORS; v++) {
      real step;
      rcgc_function(LANES, (const scalar *)(distances[atom].lanes + v), (long)(other - atom) * BATCH,
                    constants + 2 * other, 0, 0, (scalar *)&step, 0);
      cell.lanes[v] *= step;
    }
    if ((n < NEAREST || n % 8 == 0) && !exceeds(&cell, limit)) return (batch){0};
  }
  return cell;
}

// Also brings the atoms nearest to the batch to the front of `order`. The last batch's were near too.
static void measure(const partition_job *job, int64_t first, batch *distances, double *keys, int *order) {
  for (int atom = 0; atom < job->atoms; atom++) {
    real total = splat(0);
    UNROLLED for (int v = 0; v < VECTORS; v++) {
      real squares = splat(0);
      UNROLLED for (int axis = 0; axis < 3; axis++) {
        const real gap = load(job->points + axis * job->count + first + v * LANES) - job->centres[3 * atom + axis];
        squares += gap * gap;
      }
      total += distances[atom].lanes[v] = sqrt_of(squares);
    }
    keys[atom] = lane_sum(total);
  }
  for (int n = 1; n < job->atoms; n++) {
    int place = n < NEAREST ? n : NEAREST - 1;
    const int atom = order[n];
    if (n >= NEAREST && keys[atom] >= keys[order[place]]) continue;
    order[n] = order[place];
    for (; place && keys[order[place - 1]] > keys[atom]; place--) order[place] = order[place - 1];
    order[place] = atom;
  }
}

static batch shares_of(const partition_job *job, const batch *distances, const int *order) {
  batch limit = {0}, total = cell_of(job, distances, order, order[0], &limit), own = total;
  if (order[0] != job->owner) {
    UNROLLED for (int v = 0; v < VECTORS; v++) limit.lanes[v] = NEGLIGIBLE * total.lanes[v];
    own = cell_of(job, distances, order, job->owner, &limit);
    if (!exceeds(&own, &limit)) return (batch){0};
    UNROLLED for (int v = 0; v < VECTORS; v++) total.lanes[v] += own.lanes[v];
  }
  for (int n = 1; n < job->atoms; n++) {
    // A further cell P lowers own / total by at most own P / total^2.
    if (n <= NEAREST)
      UNROLLED for (int v = 0; v < VECTORS; v++)
        limit.lanes[v] = NEGLIGIBLE * total.lanes[v] * total.lanes[v] / larger_of(own.lanes[v], splat(1e-300));
    if (order[n] == job->owner) continue;
    const batch cell = cell_of(job, distances, order, order[n], &limit);
    UNROLLED for (int v = 0; v < VECTORS; v++) total.lanes[v] += cell.lanes[v];
  }
  UNROLLED for (int v = 0; v < VECTORS; v++) own.lanes[v] /= total.lanes[v];
  return own;
}

// Returns nonzero if memory ran out.
EXPORT int rcgc_partition(const partition_job *job) {
  batch *distances = aligned_alloc(64, job->atoms * sizeof(batch));
  double *keys = malloc(job->atoms * sizeof(double));
  int *order = malloc(job->atoms * sizeof(int));
  const int exhausted = !distances || !keys || !order;
  for (int atom = 0; atom < job->atoms && !exhausted; atom++) order[atom] = atom;
  for (int64_t first = 0; first < job->count && !exhausted; first += BATCH) {
    measure(job, first, distances, keys, order);
    const batch shares = shares_of(job, distances, order);
    UNROLLED for (int v = 0; v < VECTORS; v++) store(job->shares + first + v * LANES, shares.lanes[v]);
  }
  free(distances), free(keys), free(order);
  return exhausted;
}
