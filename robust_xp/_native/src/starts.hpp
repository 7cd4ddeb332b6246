// Deterministic starts: halves of the rows that are likely to be clean.
// Python twin: _core/starts.py.
#pragma once

#include "standardize.hpp"

namespace robust {

// 2 p + 4 sets of 0/1 weights on the `rows`. In order, they keep the half nearest the median
// - in Euclidean distance, of the standardised columns and then of the rescaled principal scores,
// - along each column, and then along each principal axis of the spatial sign covariance.
// The last two keep either side of the leading axis.
inline Buffer<Buffer<doubles>> central_halves(const Sample& sample, const Rows& rows) {
  const int dim = sample.n_variables();
  const int skip = sample.first_variable();
  const Buffer<Buffer<doubles>> halves(2 * dim + 4);
  for (auto& half : halves) {
    half = rows.buffer();
  }
  const auto radius2 = halves[0].fill(doubles{});
  const auto rescaled2 = halves[1].fill(doubles{});
  auto median = [&](Buffer<doubles> x) { return quantile(rows, x, rows.total / 2 + RANK_SLACK); };
  auto keep_below = [&](Buffer<doubles> x, double bound) {
    rows.pad(assign(rows, x, [&](int i) { return indicator<doubles>(x[i] <= bound); }), 0);
  };

  Scope scope;
  const Buffer<double> standard(size_t(dim) * rows.n);
  for (int j = 0; j < dim; ++j) {
    const auto x = halves[2 + j];
    sample.variable(j).read(scalars(x).begin(), rows.n, rows.index.begin());
    const double centre = sample.centre.get(skip + j);
    const double spread = sample.spread.get(skip + j);
    rows.pad(x, centre);
    assign(rows, x, [&](int i) {
      return clamp((x[i] - centre) / spread, -LARGEST_IN_STARTS, LARGEST_IN_STARTS);
    });
    assign(rows, radius2, [&](int i) { return radius2[i] + square(x[i]); });
    std::copy_n(scalars(x).begin(), rows.n, &standard[size_t(j) * rows.n]);
    keep_below(x, median(assign(rows, x, [&](int i) { return abs(x[i]); })));
  }

  Rows in_order = rows;
  in_order.index = {};
  const Table table(Array::of(standard, dim, rows.n), in_order);
  // The spatial sign covariance is sum_i x_i x_i' / |x_i|^2.
  const auto inverse_radius2 = assign(
      rows, rows.buffer(), [&](int i) { return 1 / at_least(radius2[i], LEAST_SQUARED_RADIUS); });
  const auto axes = eigenvectors(table.moments(inverse_radius2), dim);
  for (int j = 0; j < dim; ++j) {
    const auto x =
        table.project(axes.part(j, dim), halves[2 + dim + j], [](doubles score) { return score; });
    const double centre = median(x);
    if (j == dim - 1) {  // either side of the leading axis
      keep_below(halves[2 + 2 * dim].assign(x), centre);
      keep_below(assign(rows, halves[3 + 2 * dim], [&](int i) { return -x[i]; }), -centre);
    }
    const double spread = median(assign(rows, x, [&](int i) { return abs(x[i] - centre); }));
    const double gain = 1 / max(spread, LEAST_SPREAD);
    assign(rows, rescaled2, [&](int i) { return rescaled2[i] + square(x[i] * gain); });
    keep_below(x, spread);
  }
  for (auto distances : {radius2, rescaled2}) {
    keep_below(distances, median(distances));
  }
  return halves;
}

}  // namespace robust
