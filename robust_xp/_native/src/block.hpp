// A block of rows in float64, column by column, and the inner loops over it. It has no Python twin.
#pragma once

#include "linalg.hpp"
#include "rows.hpp"

namespace robust {

typedef double unaligned __attribute__((vector_size(vector_bytes), aligned(sizeof(double))));

// `unroll` vectors. They are named fields, not an array, so that they stay in registers.
struct Strip {
  doubles a, b, c, d;

  static Strip load(const unaligned* x) { return {x[0], x[1], x[2], x[3]}; }
  template <class F>
  Strip map(F f) const {
    return {f(a), f(b), f(c), f(d)};
  }
  Strip times(const unaligned* x) const { return {a * x[0], b * x[1], c * x[2], d * x[3]}; }
  void add_product(double factor, Strip x) {
    a += factor * x.a;
    b += factor * x.b;
    c += factor * x.c;
    d += factor * x.d;
  }
  void add_square(Strip x) {
    a += x.a * x.a;
    b += x.b * x.b;
    c += x.c * x.c;
    d += x.d * x.d;
  }
  void store(unaligned* out) const {
    out[0] = a;
    out[1] = b;
    out[2] = c;
    out[3] = d;
  }
};

struct Block {
  static constexpr int n_rows = 128;
  static constexpr int n_vectors = n_rows / lanes<doubles>;
  // A spare cache line keeps the columns from competing for the same sets of the cache.
  static constexpr int stride = n_vectors + 64 / vector_bytes;

  double* data;
  int first, size;                           // in vectors
  ptrdiff_t step = stride * lanes<doubles>;  // from one column to the next
  bool has_next = false;                     // whether a whole block follows in each column

  static Block in(Buffer<doubles> memory) { return {scalars(memory).begin(), 0, 0}; }
  unaligned* operator[](int column) const {
    return reinterpret_cast<unaligned*>(data + column * step);
  }

  // The sum of the first `count` columns times `factors`, from vector `i` on.
  ALWAYS_INLINE Strip combine(const double* factors, int count, int i) const {
    Strip sums{};
    for (int j = 0; j < count; ++j) {
      sums.add_product(factors[j], Strip::load((*this)[j] + i));
    }
    return sums;
  }

  // Combinations that share each load of a strip. Their sums fill half of the registers.
  static constexpr int panel = vector_bytes == 64 ? 4 : 2;

  // Adds to sums[r] the first `count` columns times `factors(r)`.
  template <class F>
  ALWAYS_INLINE void combine_panel(F factors, int count, int i, Strip (&sums)[panel]) const {
    for (int j = 0; j < count; ++j) {
      const Strip x = Strip::load((*this)[j] + i);
#pragma GCC unroll 4
      for (int r = 0; r < panel; ++r) {
        sums[r].add_product(factors(r)[j], x);
      }
    }
  }

  // Calls `emit(j, combination)` for the `panel` rows j of a lower triangle from `top` on.
  template <class F>
  ALWAYS_INLINE void combine_lower(const double* matrix, int top, int i, F emit) const {
    Strip sums[panel] = {};
    combine_panel([&](int r) { return matrix + triangle(top + r); }, top + 1, i, sums);
#pragma GCC unroll 4
    for (int j = 1; j < panel; ++j) {
      const Strip x = Strip::load((*this)[top + j] + i);
#pragma GCC unroll 4
      for (int r = j; r < panel; ++r) {
        sums[r].add_product(matrix[triangle(top + r) + top + j], x);
      }
    }
#pragma GCC unroll 4
    for (int r = 0; r < panel; ++r) {
      emit(top + r, sums[r]);
    }
  }

  // Asks the cache for the next block's strip at vector `i`, if the rows are read where they lie.
  // The processor does not follow that many columns by itself.
  ALWAYS_INLINE void prefetch(int n_columns, int i) const {
    constexpr int cache_line = 64;
    for (int j = 0; has_next && j < n_columns; ++j) {
      const char* strip = reinterpret_cast<const char*>((*this)[j] + n_vectors + i);
#pragma GCC unroll 4
      for (int byte = 0; byte < unroll * vector_bytes; byte += cache_line) {
        __builtin_prefetch(strip + byte, 0, 2);
      }
    }
  }
};

// Adds sum_i left_ai right_bi over the `listed` rows i to the lower triangle `sums`, for b <= a.
//
// For many columns. It has columns in the lanes, so that the sums need no vector each and stay in
// the cache.
inline void add_outer_products(Block left, Block right, int size, Buffer<int> listed,
                               double* sums) {
  constexpr int height = 2 * Block::panel;
  constexpr int width = 2 * lanes<doubles>;
  const int count = int(listed.size());
  doubles turned[Block::n_rows][2];
  for (int b = 0; b < size; b += width) {
    for (int t = 0; t < width; ++t) {
      const double* column = right.data + std::min(b + t, size - 1) * right.step;
      for (int i = 0; i < count; ++i) {
        turned[i][t / lanes<doubles>][t % lanes<doubles>] = column[listed[i]];
      }
    }
    for (int a = b; a < size; a += height) {
      const double* columns[height];
      for (int s = 0; s < height; ++s) {
        columns[s] = left.data + std::min(a + s, size - 1) * left.step;
      }
      doubles tile[height][2] = {};
      for (int i = 0; i < count; ++i) {
#pragma GCC unroll 8
        for (int s = 0; s < height; ++s) {
          const double factor = columns[s][listed[i]];
          tile[s][0] += factor * turned[i][0];
          tile[s][1] += factor * turned[i][1];
        }
      }
#pragma GCC unroll 8
      for (int s = 0; s < height; ++s) {
        if (a + s >= size) {
          break;
        }
        double* row = sums + triangle(a + s) + b;
        const int n_inside = a + s + 1 - b;
        if (n_inside >= width) {
          reinterpret_cast<unaligned*>(row)[0] += tile[s][0];
          reinterpret_cast<unaligned*>(row)[1] += tile[s][1];
        } else {
          const doubles entries[2] = {tile[s][0], tile[s][1]};
          add_multiple(row, 1.0, reinterpret_cast<const double*>(entries), n_inside);
        }
      }
    }
  }
}

}  // namespace robust
