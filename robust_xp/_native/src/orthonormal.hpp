// Coordinates in which a regression's design is orthonormal.
// Python twin: `orthonormal_change` in _estimators/regression/_shared/residuals.py.
#pragma once

#include "regression.hpp"

namespace robust {

// With M = sum_i w_i z_i z_i' / sum_i w_i, and W the inverse Cholesky factor of its design's part.
struct Orthonormal {
  Buffer<double> change;  // diag(W, 1), as a lower triangle
  Buffer<double> params;  // the weighted least-squares fit in the new coordinates: (-W M_xy, 1)
};

// One pass leaves an error of eps times the largest variance inflation factor. A design that needs
// the array code's further passes is handed back.
inline Orthonormal orthonormal(const Regression& model, Buffer<doubles> weights) {
  constexpr double most_inflation = 1e9;
  const int k = model.n_design();
  const auto moments = model.table.moments(weights);
  const double total = sum(model.rows(), [&](int i) { return weights[i]; });
  for (double& entry : moments) {
    entry /= total;
  }
  const auto change = moments.copy();
  inverse_cholesky(change, k);
  const Buffer<double> params(k + 1);
  for (int i = 0; i < k; ++i) {
    for (int j = 0; j <= i; ++j) {
      if (!(square(change[triangle(i) + j]) * (1 + moments[on_diagonal(j)]) < most_inflation)) {
        throw HandBack{};
      }
    }
    params[i] = -dot(&change[triangle(i)], &moments[triangle(k)], i + 1);
    change[triangle(k) + i] = 0;
  }
  change[on_diagonal(k)] = 1;
  params[k] = 1;
  return {change, params};
}

// Room for `size` columns of the `rows`, which a Table can read where they lie.
class Columns {
 public:
  Columns(int size, const Rows& rows)
      // A spare vector keeps the columns from competing for the same sets of the cache.
      : size_(size), step_(ceil_div(rows.size(), unroll) * unroll + 1), values_(size * step_) {}

  doubles* operator[](int column) const { return &values_[column * step_]; }
  Array array() const { return Array::of(scalars(values_), size_, int(step_) * lanes<doubles>); }

 private:
  int size_;
  size_t step_;
  Buffer<doubles> values_;
};

// The model with the rows `change` z, for a lower triangular `change`. It must omit no rows.
inline Regression transformed(const Regression& model, Buffer<double> change) {
  const Columns columns(model.size(), model.rows());
  model.table.for_each_block([&](Block block) {
    for (int i = 0; i < block.size; i += unroll) {
      for (int j = 0; j < model.size(); ++j) {
        block.combine(&change[triangle(j)], j + 1, i).store(columns[j] + block.first + i);
      }
    }
  });
  const auto noise = Buffer<double>::zeros(model.size());
  for (int i = 0; i < model.size(); ++i) {
    for (int j = 0; j <= i; ++j) {
      noise[i] += abs(change[triangle(i) + j]) * model.noise[j];
    }
  }
  return {{Table(columns.array(), model.rows()), noise}};
}

}  // namespace robust
