// The Stahel-Donoho outlyingness, max_a |a' x_i - med(a' x)| / MAD(a' x), with a direction a in
// each lane. Python twins: _projection/outlyingness.py and _projection/directions.py.
#pragma once

#include <mutex>
#include <optional>

#include "normals.hpp"
#include "scatter.hpp"

namespace robust {

// The ranks of the two deviations that are averaged, from 0, and their mean's value at the normal.
struct ModifiedMad {
  double low, high, at_normal;
};

// 1 over the normal density at the median, of a score and of its absolute value.
constexpr double score_spread = 2.5;
constexpr double deviation_spread = 1.6;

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

// The rows in precision T, laid out to be projected on groups of directions.
template <class T>
class Projections {
 public:
  using V = Vector<T>;
  const Lanes<T> rows;

  explicit Projections(const Table& table)
      : rows(table.rows), size_(table.size), slopes_(rows.n, size_ - 1) {
    const Buffer<double> z(size_);
    for (int i = 0; i < rows.n; ++i) {
      table.read_row(i, z.begin());
      for (int j = 1; j < size_; ++j) {
        slopes_(i, j - 1) = T(z[j]);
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
    const V centre = median(rows, out, {V{}, splat<V>(score_spread), splat<V>(8 * epsilon<T>)});
    assign(rows, out, [&](int i) { return abs(out[i] - centre); });
  }

 private:
  int size_;
  Multiplier<T> slopes_;
};

// Each row's largest standardised score over directions.
//
// Once some are known, few others raise any row's. A test in float32 finds those that may, so that
// only they need a MAD in full precision.
//
// A direction in each lane needs two copies of the rows, and two vectors a row for each thread. So
// many rows are read where they lie, with a row in each lane, and all threads share their scores.
class Projector {
 public:
  Projector(const Scatter& model, ModifiedMad mad) : model_(model), mad_(mad), size_(model.size()) {
    if (model.rows().n < many_rows) {
      z_ = model.table.row_by_row();
      precise_.emplace(model.table);
    }
  }

  Buffer<doubles> along_normals(Subsets subsets) const {
    const double eps = model_.precision().epsilon();
    return largest_scores(subsets.count, [&](int first, Buffer<doubles> out) {
      if (model_.table.is_wide()) {
        for (int lane = 0; lane < lanes<doubles>; ++lane) {
          Scope scope;
          const auto normal = find_long_normal(model_.table, subsets[first + lane], eps);
          for (int j = 0; j < size_; ++j) {
            out[j][lane] = normal[j];
          }
        }
        return;
      }
      if (z_) {
        return find_normals(z_, subsets, first, eps, out);
      }
      const Subsets own{lanes<doubles>, subsets.size, Buffer<int>(lanes<doubles> * subsets.size)};
      const Buffer<double> z(own.rows.size() * size_);
      for (int i = 0; i < int(own.rows.size()); ++i) {
        own.rows[i] = i;
        model_.table.read_row(subsets[first + i / own.size][i % own.size], &z[size_t(i) * size_]);
      }
      find_normals(z, own, 0, eps, out);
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
  static constexpr int many_rows = 4096;
  static constexpr int least_batch = 32;
  static constexpr int most_batch = 1024;
  // The first n / 4 directions skip the test in float32, since most of them raise some score.
  static constexpr int rows_per_direction = 4;
  static constexpr double margin = 1e-4;  // far above the rounding of a deviation in float32

  // `make(first, out)` gives the directions from the `first` on, one in each lane.
  template <class F>
  Buffer<doubles> largest_scores(int count, F make) const {
    const Rows& rows = model_.rows();
    const auto found = rows.buffer().fill(doubles{});
    const int n_untested = std::max(least_batch, rows.n / rows_per_direction);
    std::optional<Projections<float>> rough;
    if (count > n_untested) {
      rough.emplace(model_.table);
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
      if (precise_) {
        raise_maxima(directions, chosen, found);
      } else {
        raise_maxima_in_place(directions, chosen, found);
      }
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
    const auto& rows = precise_->rows;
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
        precise_->deviations(directions, chosen, group * lanes<doubles>, direction, deviations);
        const doubles gain = inverse_spread(rows, direction, deviations);
        assign(rows, largest, [&](int i) { return max(deviations[i] * gain, largest[i]); });
      }
      const std::lock_guard<std::mutex> lock(mutex);
      for (int i = 0; i < rows.n; ++i) {
        scalars(found)[i] = max(max_of_lanes(largest[i]), Rows::at(found, i));
      }
    });
  }

  // The same for many rows.
  void raise_maxima_in_place(Buffer<double> directions, Buffer<int> chosen,
                             Buffer<doubles> found) const {
    constexpr int n_together = 8;  // directions that share a pass over the rows
    constexpr double cycles_per_row = 4;
    const Rows& rows = model_.rows();
    Buffer<doubles> scores[n_together];
    double gains[n_together];
    for (auto& x : scores) {
      x = rows.buffer();
    }
    for (int first = 0; first < int(chosen.size()); first += n_together) {
      Team::check_interrupt();
      const int count = std::min(n_together, int(chosen.size()) - first);
      auto direction = [&](int c) { return directions.part(chosen[first + c], size_); };
      const double* factors[n_together];
      for (int c = 0; c < n_together; ++c) {
        factors[c] = direction(std::min(c, count - 1)).begin();
      }
      model_.table.for_each_block([&](Block block) {
        for (int i = 0; i < block.size; i += unroll) {
          block.prefetch(size_, i);
          for (int c = 0; c < count; c += Block::panel) {
            Strip sums[Block::panel] = {};
            block.combine_panel([&](int r) { return factors[c + r]; }, size_, i, sums);
#pragma GCC unroll 4
            for (int r = 0; r < Block::panel; ++r) {
              sums[r].store(&scores[c + r][block.first + i]);
            }
          }
        }
      });
      Team::for_each(count, cycles_per_row * rows.n, [&](int c) {
        const auto x = rows.pad(scores[c], -infinity);
        const double centre = median(rows, x, {0, score_spread, 8 * epsilon<double>});
        rows.pad(assign(rows, x, [&](int i) { return abs(x[i] - centre); }), 0);
        gains[c] = inverse_spread(rows, direction(c), x);
      });
      const int n_chunks = ceil_div(rows.size(), many_rows);
      Team::for_each(n_chunks, count * many_rows, [&](int chunk) {
        const int end = std::min(rows.size(), (chunk + 1) * many_rows);
        for (int i = chunk * many_rows; i < end; ++i) {
          doubles largest = found[i];
          for (int c = 0; c < count; ++c) {
            largest = max(scores[c][i] * gains[c], largest);
          }
          found[i] = largest;
        }
      });
    }
  }

  // 1 / MAD, consistent at the normal. It is 0 for a direction of length 0.
  template <class R, class Value = typename R::Value>
  Value inverse_spread(const R& rows, Buffer<Value> direction, Buffer<doubles> deviations) const {
    const Guess<Value> guess{splat<Value>(mad_.at_normal), splat<Value>(deviation_spread)};
    const double low = mad_.low + 1 - RANK_SLACK;
    const double high = mad_.high + 1 - RANK_SLACK;
    const Value spread = midpoint(rows, deviations, low, high, guess) / mad_.at_normal;
    Value floor{};
    for (int j = 1; j < size_; ++j) {
      floor += abs(direction[j]) * model_.noise[j];
    }
    if (any((spread <= floor) & (floor > 0))) {
      throw HandBack{};  // most rows lie on a hyperplane
    }
    return spread > floor ? 1 / spread : Value{};
  }

  const Scatter& model_;
  const ModifiedMad mad_;
  const int size_;
  Buffer<double> z_;  // row by row; this and the next are empty for many rows
  std::optional<Projections<double>> precise_;
};

}  // namespace robust
