// The screen for a regression that a leverage cluster has captured. Python twin: _checks/steps.py.
#pragma once

#include "alarm.hpp"
#include "linalg.hpp"

namespace robust::suspect {

struct StepLimits {
  double kept, cut, least_f, least_share, least_rows, ridge;
  int n_starts, n_skew_steps, n_split_steps;
};

// The rows' weighted means of x * y.
inline double mean_product(Values x, Values y, Values shares) {
  doubles sum{};
  for (size_t i = 0; i < x.size(); ++i) {
    sum += x[i] * y[i] * shares[i];
  }
  return sum_of_lanes(sum);
}

// Subtracts the weighted mean, and sets the rows that have no share to 0.
inline void centre(Values x, Values shares) {
  for (size_t i = 0; i < x.size(); ++i) {
    x[i] = shares[i] > 0 ? x[i] : doubles{};
  }
  const double mean = dot(x, shares);
  for (size_t i = 0; i < x.size(); ++i) {
    x[i] = shares[i] > 0 ? x[i] - mean : doubles{};
  }
}

// The columns of X, with mean 0 and unit covariance under `shares`.
inline Values whitened(Array X, Values shares, double ridge) {
  const int dim = int(X.shape[1]);
  const size_t width = shares.size();
  const Values columns = Values::zeros(dim * width);
  const Values scores(dim * width);
  const Buffer<double> matrix(triangle(dim));
  for (int j = 0; j < dim; ++j) {
    const Values column = columns.part(j, width);
    X.transposed()[j].read(scalars(column).begin(), X.size());
    centre(column, shares);
    for (int k = 0; k <= j; ++k) {
      matrix[triangle(j) + k] = mean_product(column, columns.part(k, width), shares);
    }
    double& variance = matrix[on_diagonal(j)];
    variance = variance > 0 ? variance * (1 + ridge) : 1;
  }
  inverse_cholesky(matrix, dim);
  for (int j = 0; j < dim; ++j) {
    combine(&matrix[triangle(j)], j + 1, columns, scores.part(j, width));
  }
  return scores;
}

// Positive if the indicator of a group of rows that is remote in X explains much of the residuals.
inline double step_score(Array X, Array residuals, double scale, Array copies,
                         const StepLimits& limits) {
  Scope scope;
  const int n = X.size();
  const int dim = int(X.shape[1]);
  const int width = ceil_div(n, lanes<doubles>);
  const Values errors(width), shares(width), along(width);
  residuals.read(scalars(errors).fill(not_a_number).begin(), n);
  scalars(shares).fill(1);
  if (copies) {
    copies.read(scalars(shares).begin(), n);
  }
  doubles totals{};
  for (int i = 0; i < width; ++i) {
    errors[i] /= scale;
    shares[i] = square(errors[i]) < square(limits.kept) ? shares[i] : doubles{};
    totals += shares[i];
  }
  const double total = sum_of_lanes(totals);
  for (doubles& share : shares) {
    share /= total;
  }
  const Values scores = whitened(X, shares, limits.ridge);

  // Leaves in `direction` the regression on the scores of the values whose `weighted` are given.
  const Buffer<double> direction(dim);
  auto regress = [&](Values weighted) {
    for (int j = 0; j < dim; ++j) {
      direction[j] = dot(weighted, scores.part(j, width));
    }
  };
  auto squared_length = [&] { return robust::dot(direction.begin(), direction.begin(), dim); };

  centre(errors, shares);
  for (int i = 0; i < width; ++i) {
    along[i] = errors[i] * shares[i];
  }
  regress(along);
  combine(direction.begin(), dim, scores, along);
  for (int i = 0; i < width; ++i) {
    errors[i] -= along[i];
  }

  double most_explained = 0;
  for (int row = 0; row < n; row += std::max(n / limits.n_starts, 1)) {
    for (int j = 0; j < dim; ++j) {
      direction[j] = scalars(scores.part(j, width))[row];
    }
    for (int step = 0; step < limits.n_skew_steps + limits.n_split_steps; ++step) {
      const double unit = 1 / sqrt(squared_length() + square(limits.ridge));
      combine(direction.begin(), dim, scores, along);
      for (int i = 0; i < width; ++i) {
        const doubles x = along[i] * unit;
        along[i] =
            shares[i] * (step < limits.n_skew_steps ? x * x : indicator<doubles>(x > limits.cut));
      }
      regress(along);
    }
    doubles sizes{};
    for (doubles share : along) {
      sizes += share;
    }
    const double size = sum_of_lanes(sizes);
    const double variance = max(size * (1 - size) - squared_length() + limits.ridge, limits.ridge);
    if (size * total > limits.least_rows) {
      most_explained = max(square(dot(along, errors)) / variance, most_explained);
    }
  }
  const double freedom = max(total - dim - 2, 0.0);
  const double least = max(limits.least_f / (limits.least_f + freedom), limits.least_share);
  return most_explained - least * mean_product(errors, errors, shares);
}

}  // namespace robust::suspect
