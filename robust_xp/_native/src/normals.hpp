// The normals of hyperplanes through subsets of the rows. Python twin: _projection/directions.py.
#pragma once

#include "subsets.hpp"

namespace robust {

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

constexpr int rows_together = 4;  // long rows that share each pass over the rows before them

// x -= (x' b) gain b for `rows_together` rows x, and a panel of orthogonal rows b with gain = 1 /
// b' b. Each row has `width` vectors.
inline void remove_shares(doubles* later, const doubles* basis, const double* gains, int width) {
  doubles shares[rows_together][Block::panel] = {};
  for (int j = 0; j < width; ++j) {
#pragma GCC unroll 4
    for (int t = 0; t < rows_together; ++t) {
#pragma GCC unroll 4
      for (int s = 0; s < Block::panel; ++s) {
        shares[t][s] += later[t * width + j] * basis[s * width + j];
      }
    }
  }
#pragma GCC unroll 4
  for (int t = 0; t < rows_together; ++t) {
#pragma GCC unroll 4
    for (int s = 0; s < Block::panel; ++s) {
      shares[t][s] = splat<doubles>(sum_of_lanes(shares[t][s]) * gains[s]);
    }
  }
  for (int j = 0; j < width; ++j) {
    doubles entries[Block::panel];
#pragma GCC unroll 4
    for (int s = 0; s < Block::panel; ++s) {
      entries[s] = basis[s * width + j];
    }
#pragma GCC unroll 4
    for (int t = 0; t < rows_together; ++t) {
      doubles x = later[t * width + j];
#pragma GCC unroll 4
      for (int s = 0; s < Block::panel; ++s) {
        x -= shares[t][s] * entries[s];
      }
      later[t * width + j] = x;
    }
  }
}

// The normal through one subset of many rows, since a subset in each lane would not fit the cache.
// The coordinates are in the lanes.
inline Buffer<double> find_long_normal(const Table& table, const int* subset, double eps) {
  const int size = table.size;
  const int width = ceil_div(size, lanes<doubles>);
  const int height = ceil_div(size, rows_together) * rows_together;
  const auto rest = Buffer<doubles>::zeros(size_t(height) * width);
  const Buffer<double> least(size), gains(size);
  auto row = [&](int s) { return rest.part(s, width).begin(); };
  auto entries = [&](int s) { return scalars(rest.part(s, width)).begin(); };
  auto product = [&](int s, int t) { return sum_of_lanes(dot(row(s), row(t), width)); };
  for (int s = 0; s < size - 1; ++s) {
    table.read_row(subset[s], entries(s));
    least[s] = eps * product(s, s);
  }
  std::copy_n(generic_vector(size), size, entries(size - 1));
  least[size - 1] = 0;

  for (int first = 0; first < size; first += rows_together) {
    doubles* later = row(first);
    for (int s = 0; s < first; s += Block::panel) {
      remove_shares(later, row(s), &gains[s], width);
    }
    for (int t = first; t < std::min(first + rows_together, size); ++t) {
      for (int s = first; s < t; ++s) {
        add_multiple(row(t), splat<doubles>(-product(s, t) * gains[s]), row(s), width);
      }
      const double length2 = product(t, t);
      gains[t] = length2 > least[t] ? 1 / length2 : 0;
    }
  }
  return {entries(size - 1), size_t(size)};
}

}  // namespace robust
