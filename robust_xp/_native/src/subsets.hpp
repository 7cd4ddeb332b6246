// Subsets and samples of one member's rows; see _core/subsets.py and _core/categories.py.
//
// A row is known by its place among the rows in use.
#pragma once

#include "order.hpp"
#include "table.hpp"

namespace robust {

// The random part of a call, which all members share.
struct Draws {
  int count, size, n_listed;
  Buffer<int> subsets, numbers;  // `numbers` has more columns than a subset has rows
  bool is_ragged;                // whether each member makes its own subsets

  int number(int candidate, int j) const {
    return numbers[candidate * (numbers.size() / count) + j];
  }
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
    for (int lane = 0; lane < lanes<V>; ++lane)
      rows[lane] = &values[size_t(chosen[lane][s]) * size];
    gather(rows, size, out, stride);
  }

  // The lanes past the last subset repeat it.
  const int* operator[](int candidate) const {
    return &rows[size_t(std::min(candidate, count - 1)) * size];
  }
};

// Which row holds each of the equal parts into which the weight is cut, added up along `order`.
class Ranks {
 public:
  const int count;

  Ranks(const Rows& rows, Buffer<int> order)
      : count(rows.n_ranks()), order_(order), unit_(rows.total / count) {
    if (!rows.weights) return;
    cumulative_ = Buffer<double>(rows.n);
    double so_far = 0;
    for (int i = 0; i < rows.n; ++i)
      cumulative_[i] = so_far += rows.weight_of(order ? order[i] : i);
    if (count > most_listed) return;
    listed_ = Buffer<int>(count);
    for (int rank = 0, i = 0; rank < count; listed_[rank++] = i)
      while (i + 1 < rows.n && cumulative_[i] < (rank + 0.5) * unit_) ++i;
  }

  int operator[](int rank) const {
    if (listed_)
      rank = listed_[rank];
    else if (cumulative_)
      rank =
          int(std::lower_bound(cumulative_.begin(), cumulative_.end() - 1, (rank + 0.5) * unit_) -
              cumulative_.begin());
    return order_ ? order_[rank] : rank;
  }

 private:
  static constexpr int most_listed = 1 << 14;  // beyond, searching for the few wanted is cheaper
  Buffer<int> order_, listed_;
  Buffer<double> cumulative_;
  double unit_;
};

inline Subsets member_subsets(const Draws& draws, const Rows& rows) {
  Subsets subsets{draws.count, draws.size, draws.subsets};
  if (!draws.is_ragged) return subsets;
  if (rows.n <= draws.n_listed) {  // the list has those of the first rows first
    while (subsets[subsets.count - 1][draws.size - 1] >= rows.n) --subsets.count;
    return subsets;
  }
  subsets.rows = Buffer<int>(draws.subsets.size());
  const Ranks ranks(rows, {});
  for (int c = 0; c < draws.count; ++c) {  // Floyd's sampling without replacement
    const auto chosen = subsets.rows.part(c, draws.size);
    for (int j = 0, top = ranks.count - draws.size; j < draws.size; ++j, ++top) {
      const int rank = int(unsigned(draws.number(c, j)) % unsigned(top + 1));
      bool is_taken = false;
      for (int i = 0; i < j; ++i) is_taken |= chosen[i] == rank;
      chosen[j] = is_taken ? top : rank;
    }
  }
  if (rows.weights)
    for (int& row : subsets.rows) row = ranks[row];
  return subsets;
}

// Samples that are evenly spaced in the order of distance from the median. One that would have no
// fewer rows than the member is empty.
template <size_t n_samples>
std::array<Buffer<int>, n_samples> row_samples(const Rows& rows, Array squared_radii,
                                               std::array<int, n_samples> sizes) {
  std::array<Buffer<int>, n_samples> samples;
  if (rows.n <= sizes[0]) return samples;
  for (size_t s = 0; s < n_samples; ++s)
    if (sizes[s] < rows.n) samples[s] = Buffer<int>(sizes[s]);
  Scope scope;
  const Buffer<float> radii(rows.n);
  squared_radii.read(radii.begin(), rows.n, rows.index.begin());
  const Ranks ranks(rows, ascending(radii));
  for (const Buffer<int> sample : samples)
    for (int64_t place = 0, size = sample.size(); place < size; ++place)
      sample[place] = ranks[int(place * ranks.count / size + ranks.count / size / 2)];
  return samples;
}

// Each subset with every row that depends on those before it replaced by the next that does not, in
// steps of the candidate's own stride. `design` has the rows that `sample` lists, or all.
inline Subsets nonsingular_subsets(Subsets drawn, const Draws& draws, const Table& design,
                                   Buffer<int> sample) {
  constexpr int width = lanes<doubles>;
  const int size = drawn.size, n = design.rows.n;
  const double tolerance = INDEPENDENCE * sqrt(design.columns.precision().epsilon());
  unsigned period = 1;
  while (period < unsigned(n)) period *= 2;
  const Buffer<double> units(size_t(n + 1) * size);  // the last has room for a response
  for (int i = 0; i < n; ++i) {
    double* row = &units[size_t(i) * size];
    design.read_row(i, row);
    const double length = sqrt(dot(row, row, size));
    for (int j = 0; j < size; ++j) row[j] *= length > 0 ? 1 / length : 1;
  }

  const Subsets found{drawn.count, size, Buffer<int>(size_t(drawn.count) * size)};
  Team::for_each(ceil_div(drawn.count, width), 2.0 * size * size * size, [&](int group) {
    // The probe is orthogonal to the basis of the rows chosen.
    const Buffer<doubles> basis(size * size), probe(size);
    for (int j = 0; j < size; ++j) probe[j] = splat<doubles>(generic_vector(size)[j]);
    for (int s = 0; s < size; ++s) {
      const auto row = basis.part(s, size);
      unsigned picks[width];
      for (int lane = 0; lane < width; ++lane) {
        const unsigned pick = drawn[group * width + lane][s];
        picks[lane] = sample ? pick % n : pick;
        for (int j = 0; j < size; ++j)
          scalars(row)[j * width + lane] = units[size_t(picks[lane]) * size + j];
      }
      const doubles least = square(tolerance) * dot(probe.begin(), probe.begin(), size);
      const auto is_dependent = !(square(dot(row.begin(), probe.begin(), size)) > least);
      for (int lane = 0; lane < width && any(is_dependent); ++lane) {
        if (!is_dependent[lane]) continue;
        // The array code ranks rows by their offset times an odd number, whose inverse is the
        // stride.
        const unsigned odd =
            draws.number(std::min(group * width + lane, drawn.count - 1), size) | 1;
        unsigned stride = odd, pick = picks[lane];
        for (int bits = 3; bits < 32; bits *= 2) stride *= 2 - odd * stride;
        for (unsigned tried = 1; tried <= period; ++tried) {
          if ((pick = (pick + stride) & (period - 1)) >= unsigned(n)) continue;
          double overlap = 0;
          for (int j = 0; j < size; ++j)
            overlap += units[size_t(pick) * size + j] * scalars(probe)[j * width + lane];
          if (square(overlap) > least[lane]) break;
        }
        picks[lane] = pick;
        for (int j = 0; j < size; ++j)
          scalars(row)[j * width + lane] = units[size_t(pick) * size + j];
      }
      for (int lane = 0; lane < width && group * width + lane < drawn.count; ++lane)
        found.rows[size_t(group * width + lane) * size + s] =
            sample ? sample[picks[lane]] : int(picks[lane]);
      if (s + 1 == size) break;
      for (int t = 0; t < s; ++t) remove_component(row.begin(), &basis[t * size], size);
      const doubles length2 = dot(row.begin(), row.begin(), size);
      const doubles gain = length2 > square(tolerance) ? 1 / sqrt(length2) : doubles{};
      for (doubles& entry : row) entry *= gain;
      remove_component(probe.begin(), row.begin(), size);
    }
  });
  return found;
}

}  // namespace robust
