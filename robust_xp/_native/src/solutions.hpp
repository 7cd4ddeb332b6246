// From a model's standardised coordinates back to the user's. Python twins:
// _estimators/regression/_shared/solution.py and _estimators/scatter/_shared/solution.py.
#pragma once

#include "regression.hpp"
#include "scatter.hpp"
#include "standardize.hpp"

namespace robust {

// Writes a number, and returns it as it was rounded. Hands back a member for which that overflows.
inline double set_finite(Array out, int i, double value) {
  out.set(i, value);
  if (!std::isfinite(out.get(i))) {
    throw HandBack{};
  }
  return out.get(i);
}

// Whether the rows with weight nearly leave a coefficient undetermined:
// ridge * trace((X' W X)^-1) >= LEAST_FREEDOM.
inline bool may_be_singular(const Regression& model, Buffer<doubles> weights) {
  const int k = model.n_design();
  const double total = sum(model.rows(), [&](int i) { return weights[i]; });
  const auto inverse = model.table.moments(weights);
  double largest = total;
  for (int j = 0; j < k; ++j) {
    largest = max(largest, inverse[on_diagonal(j)]);
  }
  inverse_cholesky(inverse, k);
  const double ridge = (largest + 1) * std::pow(model.precision().epsilon(), RIDGE_POWER);
  return !(ridge * dot(inverse.begin(), inverse.begin(), triangle(k)) < LEAST_FREEDOM);
}

struct RegressionSolution {
  Array params, residuals, fitted;
};

// Writes the coefficients, fitted values and residuals. Returns the size, in the user's y, of a
// residual of 1 in the model.
inline double solve_regression(const Sample& sample, Buffer<double> transform,
                               Buffer<double> params, const RegressionSolution& out) {
  const int k = int(params.size()) - 1;
  const int skip = sample.first_variable();
  const double unit = sample.spread.get(k) / transform[on_diagonal(k)];
  const Buffer<double> slopes(k);
  for (int j = 0; j < k; ++j) {
    double normal = 0;
    for (int i = j; i <= k; ++i) {
      normal += params[i] * transform[triangle(i) + j];
    }
    slopes[j] = set_finite(out.params, j, -normal / params[k] * (unit / sample.spread.get(j)));
  }
  double intercept = 0;
  if (skip) {
    for (int j = 1; j < k; ++j) {
      intercept += slopes[j] * sample.centre.get(j);
    }
    intercept = set_finite(out.params, 0, slopes[0] + sample.centre.get(k) - intercept);
  }

  constexpr int n_chunk = 256;
  const int n = sample.X.size();
  Team::for_each(ceil_div(n, n_chunk), n_chunk * k, [&](int chunk) {
    const int first = chunk * n_chunk;
    const int count = std::min(n_chunk, n - first);
    double fitted[n_chunk], values[n_chunk];
    std::fill_n(fitted, count, 0.0);
    for (int j = skip; j < k; ++j) {
      sample.variable(j - skip).read(values, count, nullptr, first);
      for (int i = 0; i < count; ++i) {
        fitted[i] += slopes[j] * values[i];
      }
    }
    for (int i = 0; i < count; ++i) {
      fitted[i] += intercept;
    }
    out.fitted.write(fitted, count, nullptr, first);
    out.fitted.read(fitted, count, nullptr, first);  // as rounded to the output's dtype
    sample.y.read(values, count, nullptr, first);
    for (int i = 0; i < count; ++i) {
      values[i] -= fitted[i];
    }
    out.residuals.write(values, count, nullptr, first);
  });
  if (sample.rows.index) {
    for (Array x : {out.fitted, out.residuals}) {
      sample.rows.write(sample.rows.read(x), x, not_a_number);
    }
  }
  return unit;
}

struct ScatterSolution {
  Array location, covariance, whitener, distances;
};

// Returns the log-determinant of the covariance, which is `factor` times that of `params`.
inline double solve_scatter(const Sample& sample, const Scatter& model, Buffer<double> transform,
                            Buffer<double> params, double factor, const ScatterSolution& out) {
  const int size = model.size();
  const int dim = size - 1;
  const auto back = inverse_lower(transform, size);
  const auto spread = sample.spread.values();
  const Buffer<double> mean(size), central(size * size), half(size);
  for (int i = 0; i < size; ++i) {
    mean[i] = params[triangle(i)];
  }
  for (int i = 0; i < size; ++i) {
    for (int j = 0; j <= i; ++j) {
      central[i * size + j] = params[triangle(i) + j] - mean[i] * mean[j];
      central[j * size + i] = central[i * size + j];
    }
  }
  const double least = model.precision().choose(std::numeric_limits<double>::min(),
                                                std::numeric_limits<float>::min());
  for (int i = 1; i < size; ++i) {
    const double* row = &back[triangle(i)];
    set_finite(out.location, i - 1,
               sample.centre.get(i) + spread[i] * dot(row, mean.begin(), i + 1));
    for (int j = 1; j <= i; ++j) {
      half[j] = dot(row + 1, &central[j * size + 1], i);
      const double entry =
          dot(&back[triangle(j) + 1], &half[1], j) * factor * spread[i] * spread[j];
      const double rounded = set_finite(out.covariance[i - 1], j - 1, entry);
      out.covariance[j - 1].set(i - 1, rounded);
      if (i == j && !(entry >= least)) {
        throw HandBack{};
      }
    }
  }

  const auto whitener = model.shape(params).whitener;
  const double gain = 1 / sqrt(factor);
  for (double& entry : whitener) {
    entry *= gain;
  }
  const Rows& rows = model.rows();
  const auto squares = model.table.squared_norms(whitener, 1, size, rows.buffer());
  rows.write(assign(rows, squares, [&](int i) { return sqrt(squares[i]); }), out.distances,
             not_a_number);
  multiply_lower(whitener, transform, size);
  double logdet = 0;
  for (int i = 0; i < dim; ++i) {
    for (int j = 0; j < dim; ++j) {
      set_finite(out.whitener[i], j,
                 j <= i ? transform[triangle(i + 1) + j + 1] / spread[j + 1] : 0);
    }
    logdet -= 2 * log(transform[on_diagonal(i + 1)] / spread[i + 1]);
  }
  return logdet;
}

}  // namespace robust
