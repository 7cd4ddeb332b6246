// The screen for a scatter fit that a cluster has captured. Python twin: _checks/alarm.py.
#pragma once

#include "array.hpp"

namespace robust::suspect {

struct Limits {
  double squared_limit, two_groups, two_groups_if_many, two_groups_noise, few_kept, least_square;
  double rows_per_shell_row, more_rows;
  Array squared_radii;  // of the clumps and then of their shells; none with too few columns
};

using Values = Buffer<doubles>;

inline double dot(Values x, Values y) {
  doubles sum{};
  for (size_t i = 0; i < x.size(); ++i) {
    sum += x[i] * y[i];
  }
  return sum_of_lanes(sum);
}

// out = sum_j factors[j] columns[j], over the first `count` columns.
inline Values combine(const double* factors, int count, Values columns, Values out) {
  for (size_t i = 0; i < out.size(); ++i) {
    doubles sum{};
    for (int j = 0; j < count; ++j) {
      sum += factors[j] * columns[j * out.size() + i];
    }
    out[i] = sum;
  }
  return out;
}

// (kurtosis - skewness^2 - 1) / (4 + skewness^2) of the `kept` values, which number `count`. It is
// 0.5 for a normal law and 0 for two points.
inline double unimodality(Values along, Values kept, double count) {
  const double mean = dot(along, kept) / count;
  doubles second{}, third{}, fourth{};
  for (size_t i = 0; i < along.size(); ++i) {
    const doubles x = along[i] - mean * kept[i];
    const doubles x2 = x * x;
    second += x2;
    third += x2 * x;
    fourth += x2 * x2;
  }
  const double spread = sum_of_lanes(second);
  const double squared_skewness = count * square(sum_of_lanes(third) / spread) / spread;
  return (count * sum_of_lanes(fourth) / spread / spread + 3) / (4 + squared_skewness) - 1;
}

// Four steps of power iteration with diag(C)^-1 C, towards the first principal axis of the
// correlations.
inline Buffer<double> leading_direction(Array covariance, Buffer<double> start) {
  const int dim = covariance.size();
  Buffer<double> matrix(dim * dim);
  Buffer<double> direction = start.copy();
  Buffer<double> next(dim);
  for (int i = 0; i < dim; ++i) {
    covariance[i].read(&matrix[i * dim], dim);
  }
  for (int step = 0; step < 4; ++step) {
    for (int i = 0; i < dim; ++i) {
      double sum = 0;
      for (int j = 0; j < dim; ++j) {
        sum += matrix[i * dim + j] * direction[j];
      }
      next[i] = sum / matrix[i * dim + i];
    }
    std::swap(direction, next);
  }
  return direction;
}

// Positive if the fit keeps two groups along some direction, keeps a tight clump at its centre, or
// rejects most rows.
inline double alarm_of(Array X, Array distances, Array location, Array covariance, Array whitener,
                       const Limits& limits) {
  Scope scope;
  const int n = X.size();
  const int dim = location.size();
  const int width = ceil_div(n, lanes<doubles>);
  const Values squares(width), kept(width), nearness(width), along(width), scores(dim * width);
  const Values rows = Values::zeros(dim * width);
  distances.read(scalars(squares).fill(not_a_number).begin(), n);
  for (int i = 0; i < width; ++i) {
    squares[i] = square(squares[i]);
    kept[i] = indicator<doubles>(squares[i] <= limits.squared_limit);
    nearness[i] = kept[i] > 0 ? 1 / (square(squares[i]) + limits.least_square) : doubles{};
  }
  auto below = [&](double limit) {
    doubles sum{};
    for (doubles x : squares) {
      sum += indicator<doubles>(x < limit);
    }
    return sum_of_lanes(sum);
  };
  const double count = dot(kept, kept);

  // The least unimodality along each whitened score, the first principal axis, and the mean score
  // of the rows nearest the centre.
  double least = infinity;
  const Buffer<double> row(dim), inner(dim);
  for (int j = 0; j < dim; ++j) {
    const Values column = rows.part(j, width);
    X.transposed()[j].read(scalars(column).begin(), n);
    const double centre = location.get(j);
    for (int i = 0; i < width; ++i) {
      column[i] = kept[i] > 0 ? column[i] - centre : doubles{};
    }
    whitener[j].read(row.begin(), dim);
    const Values score = combine(row.begin(), j + 1, rows, scores.part(j, width));
    least = min(unimodality(score, kept, count), least);
    inner[j] = dot(score, nearness);
  }
  combine(leading_direction(covariance, row).begin(), dim, rows, along);
  least = min(unimodality(along, kept, count), least);
  least = min(unimodality(combine(inner.begin(), dim, scores, along), kept, count), least);

  const double n_used = std::count_if(scalars(squares).begin(), scalars(squares).end(),
                                      [](double x) { return x >= 0; });  // omitted rows are NaN
  const double limit = limits.two_groups_if_many - limits.two_groups_noise / sqrt(count);
  double alarm = max(min(limit, limits.two_groups) - least, limits.few_kept - count / n_used);
  for (int k = 0, half = limits.squared_radii.size() / 2; k < half; ++k) {
    const double clump = below(limits.squared_radii.get(k));
    const double shell = below(limits.squared_radii.get(half + k)) - clump;
    alarm = max((clump - limits.rows_per_shell_row * shell - limits.more_rows) / count, alarm);
  }
  return alarm;
}

}  // namespace robust::suspect
