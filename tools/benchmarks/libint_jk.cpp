// A plain direct J/K build on Libint: 8-fold symmetry, Schwarz and density screening, and pair
// data made beforehand. Returns the seconds that the build took.
#include <omp.h>

#include <libint2.hpp>

namespace {
struct Pair {
  int a, b;
  double bound;
  libint2::ShellPair data;
};
}  // namespace

extern "C" double libint_jk(int count, int threads, double threshold, const double *table,
                            const double *dm, double *out) {
  libint2::initialize();
  std::vector<libint2::Shell> shells;
  std::vector<long> first{0};
  for (int i = 0; i < count; i++) {
    const int l = table[0], n = table[1];
    const double *exponents = table + 5, *weights = exponents + n;
    shells.push_back({{exponents, weights}, {{l, l > 1, {weights, weights + n}}}, {table[2], table[3], table[4]}});
    first.push_back(first.back() + shells.back().size());
    table = weights + n;
  }
  const long aos = first.back();
  libint2::Engine prototype(libint2::Operator::coulomb, libint2::max_nprim(shells), libint2::max_l(shells), 0, 0.0);
  std::vector<Pair> pairs;
  std::vector<double> largest(count * count);
  for (int a = 0; a < count; a++)
    for (int b = 0; b <= a; b++) {
      const double *block = prototype.compute(shells[a], shells[b], shells[a], shells[b])[0];
      const long size = shells[a].size() * shells[b].size();
      double square = 0, density = 0;
      for (long i = 0; block && i < size; i++) square = std::max(square, std::abs(block[i * (size + 1)]));
      for (long i = first[a]; i < first[a + 1]; i++)
        for (long j = first[b]; j < first[b + 1]; j++) density = std::max(density, std::abs(dm[i * aos + j]));
      largest[a * count + b] = largest[b * count + a] = density;
      if (std::sqrt(square) > threshold * 1e-2)
        pairs.push_back({a, b, std::sqrt(square), {shells[a], shells[b], std::log(threshold * 1e-4)}});
    }

  const double start = omp_get_wtime();
#pragma omp parallel num_threads(threads)
  {
    libint2::Engine engine = prototype;
    engine.set_precision(threshold * 1e-3);
    std::vector<double> sums(2 * aos * aos);
    double *J = sums.data(), *K = J + aos * aos;
#pragma omp for schedule(dynamic)
    for (long p = pairs.size() - 1; p >= 0; p--)
      for (long q = 0; q <= p; q++) {
        const int a = pairs[p].a, b = pairs[p].b, c = pairs[q].a, d = pairs[q].b;
        const auto at = [&](int i, int j) { return largest[i * count + j]; };
        const double density = std::max({4 * at(a, b), 4 * at(c, d), at(a, c), at(a, d), at(b, c), at(b, d)});
        if (pairs[p].bound * pairs[q].bound * density < threshold) continue;
        const double *block = engine.compute2<libint2::Operator::coulomb, libint2::BraKet::xx_xx, 0>(
            shells[a], shells[b], shells[c], shells[d], &pairs[p].data, &pairs[q].data)[0];
        if (!block) continue;
        const double weight = (a == b ? 0.5 : 1) * (c == d ? 0.5 : 1) * (p == q ? 0.5 : 1);
        for (long i = first[a]; i < first[a + 1]; i++)
          for (long j = first[b]; j < first[b + 1]; j++)
            for (long k = first[c]; k < first[c + 1]; k++)
              for (long l = first[d]; l < first[d + 1]; l++) {
                const double value = weight * *block++;
                J[i * aos + j] += 2 * value * dm[k * aos + l];
                J[k * aos + l] += 2 * value * dm[i * aos + j];
                K[i * aos + k] += value * dm[j * aos + l];
                K[i * aos + l] += value * dm[j * aos + k];
                K[j * aos + k] += value * dm[i * aos + l];
                K[j * aos + l] += value * dm[i * aos + k];
              }
      }
#pragma omp critical
    for (size_t i = 0; i < sums.size(); i++) out[i] += sums[i];
  }
  return omp_get_wtime() - start;
}
