// The Stahel-Donoho outlyingness, with a direction in each lane; see _projection.
#pragma once

#include <mutex>

#include "scatter.hpp"
#include "starts.hpp"
#include "subsets.hpp"

namespace robust {

// The ranks of the two deviations that are averaged, from 0, and their mean's value at the normal.
struct ModifiedMad {
  double low, high, at_normal;
};

// Drops the offset, and scales to length 1 or else 0.
template <class V>
void make_unit(Buffer<V> direction) {
  direction[0] = V{};
  const V length = at_least(sqrt(dot(direction.begin(), direction.begin(), int(direction.size()))),
                            LEAST_LENGTH);
  for (V& entry : direction) entry = length < infinity ? entry / length : V{};
}

// The normals of the hyperplanes through a group of subsets, by Gram-Schmidt. `z` is row by row.
inline void find_normals(Buffer<double> z, Subsets subsets, int group, double eps,
                         Buffer<doubles> normal) {
  constexpr int width = lanes<doubles>;
  const int size = int(normal.size());
  const Buffer<doubles> rest(subsets.size * size), least(subsets.size);
  for (int s = 0; s < subsets.size; ++s) {
    const double* rows[width];
    for (int lane = 0; lane < width; ++lane)
      rows[lane] = &z[size_t(subsets[group * width + lane][s]) * size];
    for (int j = 0; j < size; ++j) {
      doubles entry;
#pragma GCC unroll 8
      for (int lane = 0; lane < width; ++lane) entry[lane] = rows[lane][j];
      rest[s * size + j] = entry;
    }
    least[s] = eps * dot(&rest[s * size], &rest[s * size], size);
  }
  const double* generic = generic_vector(size);
  for (int j = 0; j < size; ++j) normal[j] = splat<doubles>(generic[j]);
  for (int s = 0; s < subsets.size; ++s) {
    const doubles* row = &rest[s * size];
    const doubles length2 = dot(row, row, size),
                  gain = length2 > least[s] ? 1 / length2 : doubles{};
    for (int t = s + 1; t <= subsets.size; ++t) {
      doubles* later = t < subsets.size ? &rest[t * size] : normal.begin();
      const doubles share = dot(later, row, size) * gain;
      for (int j = 0; j < size; ++j) later[j] -= share * row[j];
    }
  }
}

// One member's rows, seen along groups of directions.
class Projector {
 public:
  Projector(const Scatter& model, ModifiedMad mad)
      : model_(model),
        mad_(mad),
        rows_(model.rows()),
        z_(size_t(rows_.n) * model.size()),
        slopes_(rows_.n, model.size() - 1) {
    for (int i = 0, size = model.size(); i < rows_.n; ++i) {
      model.table.read_row(i, &z_[size_t(i) * size]);
      for (int j = 1; j < size; ++j) slopes_(i, j - 1) = z_[size_t(i) * size + j];
    }
  }

  Buffer<doubles> along_normals(Subsets subsets) const {
    const double eps = model_.precision().epsilon();
    return largest_scores(subsets.count, [&](int group, Buffer<doubles> out) {
      find_normals(z_, subsets, group, eps, out);
    });
  }

  Buffer<doubles> along(Array directions) const {
    return largest_scores(directions.size(), [&](int group, Buffer<doubles> out) {
      for (int lane = 0; lane < lanes<doubles>; ++lane) {
        const Array direction =
            directions[std::min(group * lanes<doubles> + lane, directions.size() - 1)];
        for (int j = 0; j < model_.size(); ++j) out[j][lane] = direction.get(j);
      }
    });
  }

 private:
  // Each row's largest standardised score, where `make(group, out)` gives the directions.
  template <class F>
  Buffer<doubles> largest_scores(int count, F make) const {
    constexpr int most_parts = 8;  // each keeps its own maxima, so that threads can share them
    const int n_groups = ceil_div(count, lanes<doubles>), n_parts = std::min(n_groups, most_parts);
    const Rows& rows = model_.rows();
    const auto found = rows.buffer().fill(doubles{});
    std::mutex mutex;
    Team::for_each(n_parts, 20.0 * rows.n * n_groups / n_parts, [&](int part) {
      const auto largest = rows_.buffer().fill(doubles{}), scores = rows_.buffer();
      const Buffer<doubles> direction(model_.size());
      Guess<doubles> centre{{}, splat<doubles>(2.5)};  // the standard normal's
      for (int group = part; group < n_groups; group += n_parts) {
        Scope scope;
        if (group / n_parts % 64 == 63 || rows.n > 4096) Team::check_interrupt();
        make(group, direction);
        raise_maxima(direction, centre, scores, largest);
      }
      const std::lock_guard<std::mutex> lock(mutex);
      for (int i = 0; i < rows.n; ++i)
        scalars(found)[i] = max(max_of_lanes(largest[i]), Rows::at(found, i));
    });
    return found;
  }

  void raise_maxima(Buffer<doubles> direction, Guess<doubles> guess, Buffer<doubles> scores,
                    Buffer<doubles> largest) const {
    make_unit(direction);
    slopes_.times(&direction[1], [&](int i, doubles score) { scores[i] = score; });
    const doubles centre = median(rows_, scores, guess);
    assign(rows_, scores, [&](int i) { return abs(scores[i] - centre); });
    const Guess<doubles> mad{splat<doubles>(mad_.at_normal), splat<doubles>(1.6)};
    const doubles spread =
        midpoint(rows_, scores, mad_.low + 1 - RANK_SLACK, mad_.high + 1 - RANK_SLACK, mad) /
        mad_.at_normal;
    doubles floor{};
    for (int j = 1; j < model_.size(); ++j) floor += abs(direction[j]) * model_.noise[j];
    if (any((spread <= floor) & (floor > 0))) throw HandBack{};  // most rows lie on a hyperplane
    const doubles gain = spread > floor ? 1 / spread : doubles{};
    assign(rows_, largest, [&](int i) { return max(scores[i] * gain, largest[i]); });
  }

  const Scatter& model_;
  const ModifiedMad mad_;
  const Lanes<double> rows_;
  const Buffer<double> z_;
  Multiplier<double> slopes_;
};

// Overwrites `direction` with the `core`'s inverse covariance times the sum of the rows, by
// `sides`.
inline void discriminate(const Scatter& model, Buffer<doubles> core, Buffer<doubles> sides,
                         Buffer<double> direction) {
  const auto moments = model.with_ridge(fit(model, core, Buffer<double>(model.n_params())));
  model.table.weighted_sums(sides, direction);
  solve(moments, direction.begin(), model.size());
  make_unit(direction);
}

inline Buffer<doubles> in_mads(const Scatter& model, Buffer<double> direction) {
  const Rows& rows = model.rows();
  const auto scores = model.table.project(direction, rows.buffer(), [](doubles x) { return x; });
  const double centre = median(rows, scores);
  const double spread =
      median(rows, assign(rows, rows.buffer(), [&](int i) { return abs(scores[i] - centre); }));
  double floor = 0;
  for (int j = 0; j < model.size(); ++j) floor += abs(direction[j]) * model.noise[j];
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
  Team::for_each(int(halves.size()), cycles, [&](int h) {
    const auto others = assign(rows, rows.buffer(), [&](int i) { return 1 - halves[h][i]; });
    discriminate(model, halves[h], others, directions.part(h, size));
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

// Raises `values` to those `found` by pursuit, if these show outliers that they understate.
inline void add_pursuit(const Rows& rows, Buffer<doubles> values, Buffer<doubles> found,
                        double cutoff) {
  const double shown = sum(rows, [&](int i) {
    return indicator<doubles>((found[i] > cutoff) & (found[i] > PURSUIT_GAIN * values[i]));
  });
  if (PURSUIT_ROWS * (shown - 1) >= rows.total)
    assign(rows, values, [&](int i) { return max(found[i], values[i]); });
}

}  // namespace robust
