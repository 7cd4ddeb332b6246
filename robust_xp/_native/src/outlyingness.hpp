// The Stahel-Donoho outlyingness, max_a |a' x_i - med(a' x)| / MAD(a' x), with a direction a in
// each lane. Python twins: _projection/outlyingness.py and _projection/directions.py.
#pragma once

#include <mutex>
#include <optional>

#include "scatter.hpp"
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
  const V gain = 1 / length;
  for (V& entry : direction) {
    entry = length < infinity ? entry * gain : V{};
  }
}

// The normals of the hyperplanes through subsets from the `first` on, by Gram-Schmidt.
inline void find_normals(Buffer<double> z, Subsets subsets, int first, double eps,
                         Buffer<doubles> normal) {
  const Buffer<doubles> rest(subsets.size * normal.size()), least(subsets.size);
  const int* chosen[lanes<doubles>];
  for (int lane = 0; lane < lanes<doubles>; ++lane) {
    chosen[lane] = subsets[first + lane];
  }
  const double* generic = generic_vector(subsets.size + 1);
  with_size(subsets.size + 1, [&](auto size) {
    for (int s = 0; s < size - 1; ++s) {
      Subsets::gather_row<doubles>(chosen, s, z, size, &rest[s * size], 1);
      least[s] = eps * dot(&rest[s * size], &rest[s * size], size);
    }
    for (int j = 0; j < size; ++j) {
      normal[j] = splat<doubles>(generic[j]);
    }
    for (int s = 0; s < size - 1; ++s) {
      const doubles* row = &rest[s * size];
      const doubles length2 = dot(row, row, size);
      const doubles gain = length2 > least[s] ? 1 / length2 : doubles{};
      for (int t = s + 1; t < size; ++t) {
        doubles* later = t < size - 1 ? &rest[t * size] : normal.begin();
        const doubles share = dot(later, row, size) * gain;
        for (int j = 0; j < size; ++j) {
          later[j] -= share * row[j];
        }
      }
    }
  });
}

// The rows in precision T, laid out to be projected on groups of directions.
template <class T>
class Projections {
 public:
  using V = Vector<T>;
  const Lanes<T> rows;

  Projections(const Rows& given, Buffer<double> z, int size)
      : rows(given), size_(size), slopes_(rows.n, size - 1) {
    for (int i = 0; i < rows.n; ++i) {
      for (int j = 1; j < size; ++j) {
        slopes_(i, j - 1) = T(z[size_t(i) * size + j]);
      }
    }
  }

  // Each row's distance from the median, along the `chosen` directions from the `first` on.
  // `direction` gets those, one in each lane.
  void deviations(Buffer<double> directions, Buffer<int> chosen, int first, Buffer<V> direction,
                  Buffer<V> out) const {
    const double* entries[lanes<V>];
    for (int lane = 0; lane < lanes<V>; ++lane) {
      entries[lane] =
          &directions[chosen[std::min<size_t>(first + lane, chosen.size() - 1)] * size_];
    }
    gather(entries, size_, direction.begin());
    slopes_.times(&direction[1], [&](int i, V score) { out[i] = score; });
    const V centre = median(rows, out, {V{}, splat<V>(normal_spread), splat<V>(8 * epsilon<T>)});
    assign(rows, out, [&](int i) { return abs(out[i] - centre); });
  }

 private:
  static constexpr double normal_spread = 2.5;  // 1 over the density at the median
  int size_;
  Multiplier<T> slopes_;
};

// Each row's largest standardised score over directions.
//
// Once some are known, few others raise any row's. A test in float32 finds those that may, so that
// only they need a MAD in full precision.
class Projector {
 public:
  Projector(const Scatter& model, ModifiedMad mad)
      : model_(model),
        mad_(mad),
        size_(model.size()),
        z_(row_by_row(model.table)),
        precise_(model.rows(), z_, size_) {}

  Buffer<doubles> along_normals(Subsets subsets) const {
    const double eps = model_.precision().epsilon();
    return largest_scores(subsets.count, [&](int first, Buffer<doubles> out) {
      find_normals(z_, subsets, first, eps, out);
    });
  }

  Buffer<doubles> along(Array directions) const {
    return largest_scores(directions.size(), [&](int first, Buffer<doubles> out) {
      for (int lane = 0; lane < lanes<doubles>; ++lane) {
        const Array direction = directions[std::min(first + lane, directions.size() - 1)];
        for (int j = 0; j < size_; ++j) {
          out[j][lane] = direction.get(j);
        }
      }
    });
  }

 private:
  static constexpr int least_batch = 32;
  static constexpr int most_batch = 1024;
  // The first n / 4 directions skip the test in float32, since most of them raise some score.
  static constexpr int rows_per_direction = 4;
  static constexpr double margin = 1e-4;  // far above the rounding of a deviation in float32

  static Buffer<double> row_by_row(const Table& table) {
    const Buffer<double> z(size_t(table.rows.n) * table.size);
    for (int i = 0; i < table.rows.n; ++i) {
      table.read_row(i, &z[size_t(i) * table.size]);
    }
    return z;
  }

  // `make(first, out)` gives the directions from the `first` on, one in each lane.
  template <class F>
  Buffer<doubles> largest_scores(int count, F make) const {
    const Rows& rows = model_.rows();
    const auto found = rows.buffer().fill(doubles{});
    const int n_untested = std::max(least_batch, rows.n / rows_per_direction);
    std::optional<Projections<float>> rough;
    if (count > n_untested) {
      rough.emplace(rows, z_, size_);
    }
    int done = 0;
    while (done < count) {
      Scope scope;
      const int batch = std::min({count - done, std::max(done, n_untested), most_batch});
      const Buffer<double> directions(batch * size_);
      Team::for_each(ceil_div(batch, lanes<doubles>), size_ * size_ * size_, [&](int group) {
        const Buffer<doubles> direction(size_);
        make(done + group * lanes<doubles>, direction);
        make_unit(direction);
        const int first = group * lanes<doubles>;
        for (int lane = 0; lane < lanes<doubles> && first + lane < batch; ++lane) {
          for (int j = 0; j < size_; ++j) {
            directions[(first + lane) * size_ + j] = direction[j][lane];
          }
        }
      });
      const Buffer<int> all(batch);
      std::iota(all.begin(), all.end(), 0);
      const auto chosen = done < n_untested ? all : contenders(*rough, directions, all, found);
      raise_maxima(directions, chosen, found);
      done += batch;
    }
    return found;
  }

  // The directions that may raise a score. With deviations d_i, that needs MAD < max_i d_i /
  // found_i, which one count of the deviations above that bound decides.
  Buffer<int> contenders(const Projections<float>& rough, Buffer<double> directions,
                         Buffer<int> all, Buffer<doubles> found) const {
    const auto& rows = rough.rows;
    const Buffer<float> gains(rows.n);
    for (int i = 0; i < rows.n; ++i) {
      gains[i] = float(mad_.at_normal / max(Rows::at(found, i), TINY));
    }
    const Buffer<floats> excess(ceil_div(int(all.size()), lanes<floats>));
    Team::for_each(int(excess.size()), 10.0 * rows.n, [&](int group) {
      const auto deviations = rows.buffer();
      rough.deviations(directions, all, group * lanes<floats>, Buffer<floats>(size_), deviations);
      auto raise = [&](floats most, int i) { return max(deviations[i] * gains[i], most); };
      const floats largest_mad = accumulate(rows.n, floats{}, raise, greater);
      excess[group] =
          weight_above(rows, deviations, largest_mad + float(margin) * (1 + largest_mad));
    });
    const double most =
        beyond(rows, mad_.low + 1 - RANK_SLACK) + (rows.weights ? margin * rows.total : 0);
    const Buffer<int> kept(all.size());
    int count = 0;
    for (int c : all) {
      if (scalars(excess)[c] <= most) {
        kept[count] = c;
        ++count;
      }
    }
    return kept.part(0, count);
  }

  // found_i = max(found_i, d_i / MAD) over the `chosen` directions.
  void raise_maxima(Buffer<double> directions, Buffer<int> chosen, Buffer<doubles> found) const {
    constexpr double cycles_per_row = 20;
    constexpr double cycles_in_part = 1e5;
    constexpr int most_parts = 8;  // each keeps its own maxima, so that threads can share them
    const auto& rows = precise_.rows;
    const int n_groups = ceil_div(int(chosen.size()), lanes<doubles>);
    const double cycles = cycles_per_row * rows.n * n_groups;
    const int n_parts = std::min(n_groups, int(clamp(cycles / cycles_in_part, 1, most_parts)));
    std::mutex mutex;
    Team::for_each(n_parts, cycles / most_parts, [&](int part) {
      const auto largest = rows.buffer().fill(doubles{});
      const auto deviations = rows.buffer();
      const Buffer<doubles> direction(size_);
      for (int group = part; group < n_groups; group += n_parts) {
        Team::check_interrupt();
        precise_.deviations(directions, chosen, group * lanes<doubles>, direction, deviations);
        const doubles gain = inverse_spread(direction, deviations);
        assign(rows, largest, [&](int i) { return max(deviations[i] * gain, largest[i]); });
      }
      const std::lock_guard<std::mutex> lock(mutex);
      for (int i = 0; i < rows.n; ++i) {
        scalars(found)[i] = max(max_of_lanes(largest[i]), Rows::at(found, i));
      }
    });
  }

  // 1 / MAD, consistent at the normal. It is 0 for a direction of length 0.
  doubles inverse_spread(Buffer<doubles> direction, Buffer<doubles> deviations) const {
    constexpr double normal_spread = 1.6;  // 1 over the density of |z| at its median
    const Guess<doubles> guess{splat<doubles>(mad_.at_normal), splat<doubles>(normal_spread)};
    const double low = mad_.low + 1 - RANK_SLACK;
    const double high = mad_.high + 1 - RANK_SLACK;
    const doubles spread = midpoint(precise_.rows, deviations, low, high, guess) / mad_.at_normal;
    doubles floor{};
    for (int j = 1; j < size_; ++j) {
      floor += abs(direction[j]) * model_.noise[j];
    }
    if (any((spread <= floor) & (floor > 0))) {
      throw HandBack{};  // most rows lie on a hyperplane
    }
    return spread > floor ? 1 / spread : doubles{};
  }

  const Scatter& model_;
  const ModifiedMad mad_;
  const int size_;
  const Buffer<double> z_;
  const Projections<double> precise_;
};

}  // namespace robust
