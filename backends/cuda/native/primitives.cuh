#pragma once
// The loop over a quartet's primitives, and the sums that it fills.
#include "table.cuh"

INLINE void boys_values(const real *table, real width, real squared_distance, real scale, real *boys);

INLINE void boys_of_pairs(const launch &job, const primitive_pair &bra, const primitive_pair &ket,
                          real attenuation, real sign, real *boys) {
  const real x = gap(bra, ket, 0), y = gap(bra, ket, 1), z = gap(bra, ket, 2);
  boys_values((const real *)job.boys_rows, bra_inverse(bra) + ket_inverse(ket) + attenuation,
              x * x + y * y + z * z, (real)(bra.scale * ket.scale) * sign, boys);
}

// The weights of one primitive quartet in N combinations of a bra's and a ket's contractions.
// With N = 1 the pairs have one contraction, whose weight is in their scales.
template <int N>
struct combinations {
  real values[N];

  __device__ __forceinline__ void load(const launch &job, const double *bra, const double *ket) {
    const int bras = job.contractions[0] * job.contractions[1], kets = job.contractions[2] * job.contractions[3];
    int i = (int)job.first_combination / kets, k = (int)job.first_combination % kets;
    UNROLLED for (int n = 0; n < N && N > 1; n++) {
      values[n] = i < bras ? (bras > 1 ? bra[i * WARP] : 1) * (kets > 1 ? ket[k * WARP] : 1) : 0;
      if (++k == kets) k = 0, i++;
    }
  }
};

template <int N>
struct weighted_sum {
  const combinations<N> &weights;
  real totals[N] = {};

  __device__ __forceinline__ void operator+=(real value) {
    UNROLLED for (int n = 0; n < N; n++) totals[n] += N > 1 ? weights.values[n] * value : value;
  }
  __device__ __forceinline__ void store(const tensor to, int position) const {
    UNROLLED for (int n = 0; n < N; n++) to[n * SUMS + position] = totals[n];
  }
};

// A pair's fields are a warp apart, so that neighbouring kets are read together.
template <int N>
struct primitives_of {
  enum { FIELDS = sizeof(primitive_pair) / sizeof(double) };
  const double *first;
  int stride, count;

  __device__ __forceinline__ primitives_of(const pair_group &group, int pair, long long general_fields)
      : first(group.primitives + group.pairs[pair].primitives),
        stride(WARP * (N > 1 ? (int)general_fields : (int)FIELDS)),
        count(group.pairs[pair].primitive_count) {}
  __device__ __forceinline__ double field(int i, int number) const { return first[i * stride + number * WARP]; }
  // Fields that nothing uses are never loaded.
  __device__ __forceinline__ primitive_pair operator[](int i) const {
    return {field(i, 0), {field(i, 1), field(i, 2), field(i, 3)}, {field(i, 4), field(i, 5), field(i, 6)},
            field(i, 7), field(i, 8), {field(i, 9), field(i, 10)}};
  }
  __device__ __forceinline__ double bound(int i) const { return field(i, 8); }
  __device__ __forceinline__ const double *weights(int i) const { return first + i * stride + FIELDS * WARP; }
};

// Calls body(bra, ket, boys, fresh) for every primitive quartet that matters. The strongest always
// runs, and is the fresh one. Under erfc all run twice: as 1 / r, and as minus erf.
template <int N, class Body>
INLINE void each_primitive(const launch &job, const task &own, combinations<N> &weights, Body body) {
  const primitives_of<N> bras(job.bras, own.bra, job.primitive_strides[0]);
  const primitives_of<N> kets(job.kets, own.ket, job.primitive_strides[1]);
  real boys[ORDER + 1];
#if ACCUMULATORS <= 18 && !QUARTETS
  // A small class has the registers to hold the bra while the kets go by.
  ROLLED for (int turn = 0; turn <= (job.omega < 0); turn++) {
    const real attenuation = turn || job.omega > 0 ? job.attenuation : 0, sign = 1 - 2 * turn;
    int i = 0;
    ROLLED do {
      const primitive_pair bra = bras[i];
      int j = 0;
      ROLLED do {
        const primitive_pair ket = kets[j];
        boys_of_pairs(job, bra, ket, attenuation, sign, boys);
        weights.load(job, bras.weights(i), kets.weights(j));
        body(bra, ket, boys, turn + i + j == 0);
      } while (++j < kets.count && bra.bound * kets.bound(j) >= own.cut);
    } while (++i < bras.count && bras.bound(i) * kets.bound(0) >= own.cut);
  }
#else
  int i = 0, j = 0, sign = 1;
  ROLLED while (true) {
    const primitive_pair bra = bras[i], ket = kets[j];
    boys_of_pairs(job, bra, ket, sign < 0 || job.omega > 0 ? job.attenuation : 0, sign, boys);
    weights.load(job, bras.weights(i), kets.weights(j));
    body(bra, ket, boys, i + j == 0 && sign > 0);
    if (job.omega < 0 && sign > 0) {
      sign = -1;
    } else if (sign) {
      sign = 1;
      if (++j == kets.count || bras.bound(i) * kets.bound(j) < own.cut) {
        j = 0;
        if (++i == bras.count || bras.bound(i) * kets.bound(0) < own.cut) i = sign = 0;
      }
    }
    // A team in step has barriers in its body, so a finished quartet adds zeros until all are.
    // This vote is also the barrier before the next primitive overwrites the tables.
    if (!(IN_STEP ? __syncthreads_or(sign) : sign)) break;
  }
#endif
}
