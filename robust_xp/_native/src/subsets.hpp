// Subsets and samples of one member's rows. Python twin: _core/subsets.py.
//
// A row is known by its place among the rows in use.
#pragma once

#include "order.hpp"
#include "table.hpp"

namespace robust {

// The random part of a call, which all members share.
struct Draws {
  int count, size, n_listed;
  Buffer<int> subsets, numbers;  // `numbers` is column by column, with more than a subset has rows
  bool is_ragged;                // whether each member makes its own subsets

  const int* column(int j) const { return &numbers[size_t(j) * count]; }
};

struct Subsets {
  int count, size;
  Buffer<int> rows;

  // Row s of the subset in each lane. `values` has all rows, and `size` entries for each.
  template <class V, class T, class Size>
  ALWAYS_INLINE static void gather_row(const int* const (&chosen)[lanes<V>], int s,
                                       Buffer<T> values, Size size, V* out, int stride) {
    const T* rows[lanes<V>];
#pragma GCC unroll 16
    for (int lane = 0; lane < lanes<V>; ++lane) {
      rows[lane] = &values[size_t(chosen[lane][s]) * size];
    }
    gather(rows, size, out, stride);
  }

  // The lanes past the last subset repeat it.
  const int* operator[](int candidate) const {
    return &rows[size_t(std::min(candidate, count - 1)) * size];
  }
};

// The inverse of the weights' cumulative distribution along `order`. The total weight is cut into
// `count` equal parts, and ranks[k] is the row that holds the middle of part k.
class Ranks {
 public:
  const int count;

  Ranks(const Rows& rows, Buffer<int> order)
      : count(rows.n_ranks()), order_(order), unit_(rows.total / count) {
    if (!rows.weights) {
      return;
    }
    cumulative_ = Buffer<double>(rows.n);
    double so_far = 0;
    for (int i = 0; i < rows.n; ++i) {
      so_far += rows.weight_of(order ? order[i] : i);
      cumulative_[i] = so_far;
    }
    if (count > most_listed) {
      return;
    }
    listed_ = Buffer<int>(count);
    int row = 0;
    for (int rank = 0; rank < count; ++rank) {
      while (row + 1 < rows.n && cumulative_[row] < (rank + 0.5) * unit_) {
        ++row;
      }
      listed_[rank] = row;
    }
  }

  int operator[](int rank) const {
    if (listed_) {
      rank = listed_[rank];
    } else if (cumulative_) {
      rank = first_to_reach((rank + 0.5) * unit_);
    }
    return order_ ? order_[rank] : rank;
  }

 private:
  // Binary search. It multiplies by the comparison, since a branch would be mispredicted half of
  // the time.
  int first_to_reach(double weight) const {
    size_t first = 0;
    for (size_t left = cumulative_.size(); left > 1; left -= left / 2) {
      first += left / 2 * (cumulative_[first + left / 2 - 1] < weight);
    }
    return int(first);
  }

  static constexpr int most_listed = 1 << 14;  // beyond, searching for the few wanted is cheaper
  Buffer<int> order_, listed_;
  Buffer<double> cumulative_;
  double unit_;
};

inline Subsets member_subsets(const Draws& draws, const Rows& rows) {
  Subsets subsets{draws.count, draws.size, draws.subsets};
  if (!draws.is_ragged) {
    return subsets;
  }
  if (rows.n <= draws.n_listed) {  // the list has those of the first rows first
    while (subsets[subsets.count - 1][draws.size - 1] >= rows.n) {
      --subsets.count;
    }
    return subsets;
  }
  subsets.rows = Buffer<int>(draws.subsets.size());
  Scope scope;
  const Ranks ranks(rows, {});
  const int count = draws.count;
  const Buffer<int> chosen(draws.subsets.size());
  // Floyd's sampling without replacement: draw from 0..top, and take top if that is a repeat. The
  // loops over the candidates vectorise, because number mod (top + 1) is found with no division.
  for (int j = 0; j < draws.size; ++j) {
    const int top = ranks.count - draws.size + j;
    const int* numbers = draws.column(j);
    int* rank = &chosen[size_t(j) * count];
    const double inverse = 1.0 / (top + 1);
    for (int c = 0; c < count; ++c) {
      rank[c] = numbers[c] - int((numbers[c] + 0.5) * inverse) * (top + 1);
    }
    for (const int* earlier = chosen.begin(); earlier < rank; earlier += count) {
      for (int c = 0; c < count; ++c) {
        rank[c] = rank[c] == earlier[c] ? top : rank[c];
      }
    }
    for (int c = 0; c < count; ++c) {
      subsets.rows[size_t(c) * draws.size + j] = ranks[rank[c]];
    }
  }
  return subsets;
}

// Systematic samples of the given sizes, from the rows sorted by distance from the median. A sample
// of size n or more is returned empty, which stands for all rows.
template <size_t n_samples>
std::array<Buffer<int>, n_samples> row_samples(const Rows& rows, Array squared_radii,
                                               std::array<int, n_samples> sizes) {
  std::array<Buffer<int>, n_samples> samples;
  if (rows.n <= sizes[0]) {
    return samples;
  }
  for (size_t s = 0; s < n_samples; ++s) {
    if (sizes[s] < rows.n) {
      samples[s] = Buffer<int>(sizes[s]);
    }
  }
  Scope scope;
  const Buffer<float> radii(rows.n);
  squared_radii.read(radii.begin(), rows.n, rows.index.begin());
  const Ranks ranks(rows, ascending(radii));
  for (const Buffer<int> sample : samples) {
    for (int64_t place = 0, size = sample.size(); place < size; ++place) {
      sample[place] = ranks[int(place * ranks.count / size + ranks.count / size / 2)];
    }
  }
  return samples;
}

}  // namespace robust
