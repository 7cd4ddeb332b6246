// Projection pursuit for a cluster of outliers. Python twin: _projection/pursuit.py.
#pragma once

#include "outlyingness.hpp"
#include "starts.hpp"

namespace robust {

// Fisher's discriminant direction, C^-1 sum_i sides_i (x_i - m) at length 1, where m and C are the
// mean and covariance of the `core` rows.
inline void discriminate(const Scatter& model, Buffer<doubles> core, Buffer<doubles> sides,
                         Buffer<double> direction) {
  const auto moments = model.with_ridge(fit(model, core, Buffer<double>(model.n_params())));
  model.table.weighted_sums(sides, direction);
  solve(moments, direction.begin(), model.size());
  make_unit(direction);
}

// The same between each half and the other rows, for many coordinates, where the moments are the
// main cost. A row's pattern says which of `n_together` halves hold it. A half's moments are the
// sum of its patterns', so one pass over the rows serves all those halves.
inline void discriminate_halves(const Scatter& model, Buffer<Buffer<doubles>> halves,
                                Buffer<double> directions) {
  constexpr int n_together = 5;
  Scope scope;
  const Rows& rows = model.rows();
  const int size = model.size();
  const int n_entries = model.n_params();
  const Array columns = Array::of(model.table.row_by_row(), rows.n, size).transposed();
  const Buffer<double> totals(size);
  model.table.weighted_sums(rows.pad(rows.buffer().fill(splat<doubles>(1)), 0), totals);
  const int n_groups = ceil_div(int(halves.size()), n_together);
  Team::for_each(n_groups, double(rows.n) * n_entries / 8, [&](int group) {
    const int first = group * n_together;
    const int count = std::min(n_together, int(halves.size()) - first);
    const auto patterns = Buffer<int>::zeros(rows.n);
    for (int h = 0; h < count; ++h) {
      for (int i = 0; i < rows.n; ++i) {
        patterns[i] |= int(Rows::at(halves[first + h], i) != 0) << h;
      }
    }
    const auto moments = Buffer<double>::zeros(size_t(count) * n_entries);
    for (int pattern = 1; pattern < 1 << count; ++pattern) {
      Scope scope;
      Rows alike{0, Buffer<int>(rows.n)};
      const auto weights = rows.buffer();
      for (int i = 0; i < rows.n; ++i) {
        if (patterns[i] == pattern) {
          alike.index[alike.n] = i;
          scalars(weights)[alike.n] = rows.weight_of(i);
          ++alike.n;
        }
      }
      if (!alike.n) {
        continue;
      }
      const auto own = Table(columns, alike, false).moments(alike.pad(weights, 0));
      for (int h = 0; h < count; ++h) {
        if (pattern >> h & 1) {
          add_multiple(moments.part(h, n_entries).begin(), 1.0, own.begin(), n_entries);
        }
      }
    }
    for (int h = 0; h < count; ++h) {
      Scope scope;
      const auto sums = moments.part(h, n_entries);
      const auto direction = directions.part(first + h, size);
      for (int j = 0; j < size; ++j) {
        direction[j] = totals[j] - sums[triangle(j)];  // since the first coordinate is 1
      }
      const Buffer<double> params(n_entries);
      model.from_moments(sums, params);
      solve(model.with_ridge(params), direction.begin(), size);
      make_unit(direction);
    }
  });
}

// (a' x_i - median) / MAD along the direction a.
inline Buffer<doubles> in_mads(const Scatter& model, Buffer<double> direction) {
  const Rows& rows = model.rows();
  const auto scores = model.table.project(direction, rows.buffer(), [](doubles x) { return x; });
  const double centre = median(rows, scores);
  const double spread =
      median(rows, assign(rows, rows.buffer(), [&](int i) { return abs(scores[i] - centre); }));
  double floor = 0;
  for (int j = 0; j < model.size(); ++j) {
    floor += abs(direction[j]) * model.noise[j];
  }
  const double gain = 1 / max(max(spread, floor), LEAST_LENGTH);
  return rows.pad(assign(rows, scores, [&](int i) { return (scores[i] - centre) * gain; }), 0);
}

// Discriminant directions between a core of the rows and those far from it.
inline Array cluster_directions(const Sample& sample, const Scatter& model) {
  const Rows& rows = model.rows();
  const int size = model.size();
  const auto halves = central_halves(sample, rows);
  const Buffer<double> directions(halves.size() * size), scores(halves.size());
  const double cycles = rows.n * (triangle(size) / 4.0 + 10);
  if (model.table.is_wide()) {
    discriminate_halves(model, halves, directions);
  }
  Team::for_each(int(halves.size()), cycles, [&](int h) {
    if (!model.table.is_wide()) {
      const auto others = assign(rows, rows.buffer(), [&](int i) { return 1 - halves[h][i]; });
      discriminate(model, halves[h], others, directions.part(h, size));
    }
    const auto x = in_mads(model, directions.part(h, size));
    const double far = sum(rows, [&](int i) { return clamp(abs(x[i]), FAR, 2 * FAR) - FAR; });
    scores[h] = far >= 0 ? std::nearbyint(-far * SCORE_STEPS) : infinity;
  });
  const auto best = smallest(scores, int(N_PURSUED));
  const Buffer<double> pursued(best.size() * size);
  for (size_t c = 0; c < best.size(); ++c) {
    const auto direction = pursued.part(c, size).assign(directions.part(best[c], size));
    for (int step = 0; step < N_REFINEMENTS; ++step) {
      Scope scope;
      const auto x = in_mads(model, direction);
      const auto core =
          assign(rows, rows.buffer(), [&](int i) { return indicator<doubles>(abs(x[i]) <= FAR); });
      assign(rows, x, [&](int i) {
        return indicator<doubles>(x[i] > FAR) - indicator<doubles>(x[i] < -FAR);
      });
      discriminate(model, core, x, direction);
    }
  }
  return Array::of(pursued, int(best.size()), size);
}

// values_i = max(values_i, found_i), if at least 1 + n / PURSUIT_ROWS rows have
// found_i > max(cutoff, PURSUIT_GAIN values_i).
inline void add_pursuit(const Rows& rows, Buffer<doubles> values, Buffer<doubles> found,
                        double cutoff) {
  const double shown = sum(rows, [&](int i) {
    return indicator<doubles>((found[i] > cutoff) & (found[i] > PURSUIT_GAIN * values[i]));
  });
  if (PURSUIT_ROWS * (shown - 1) >= rows.total) {
    assign(rows, values, [&](int i) { return max(found[i], values[i]); });
  }
}

}  // namespace robust
