// The pairwise products z_ia z_ib of float32 rows, times a candidate in each lane.
// Python twin: _backend/products.py.
//
// Short rows have their products stored. Those of long rows would not fit the cache, and at 500
// coordinates would take gigabytes, so they are formed as needed from blocks of the rows.
#pragma once

#include "rows.hpp"

namespace robust {

class Products {
 public:
  // `values` has the rows one after another. `forms` may be called only if `has_forms`.
  Products(const Lanes<float>& rows, Buffer<float> values, int size, bool has_forms)
      : rows_(rows), size_(size), values_(values) {
    if (size <= most_stored) {
      store_products(has_forms);
    } else {
      store_blocks(has_forms);
    }
  }

  // The lower triangle of sum_i w_i z_i z_i', where w is `weights` times the rows' own.
  Buffer<floats> moments(Buffer<floats> weights) const {
    if (!blocks_) {
      const Buffer<floats> sums(stored_.by_entry.padded_height());
      stored_.by_entry.times(weights.begin(), [&](int e, floats x) { sums[e] = x; });
      return sums;
    }
    const auto sums = Buffer<floats>::zeros(triangle(size_));
    const Buffer<floats> weighted(block_rows);
    for (int first = 0; first < rows_.n; first += block_rows) {
      Team::check_interrupt();
      const Multiplier<float>& block = blocks_[first / block_rows].by_entry;
      const int count = std::min(block_rows, rows_.n - first);
      for (int a = 0; a < size_; ++a) {
        for (int i = 0; i < count; ++i) {
          weighted[i] = weights[first + i] * (block(a, i) * weight_of(first + i));
        }
        block.corner_times(a + 1, count, weighted.begin(), [&](int b, floats x) {
          if (b <= a) {
            sums[triangle(a) + b] += x;
          }
        });
      }
    }
    return sums;
  }

  // Calls `emit(i, sum_{b <= a} f_ab z_ia z_ib)` for each row i, with the lower triangle `factors`.
  template <class F>
  void forms(Buffer<floats> factors, F emit) const {
    if (!blocks_) {
      return stored_.by_row.times(factors.begin(), emit);
    }
    const Buffer<floats> sums(block_rows);
    for (int first = 0; first < rows_.n; first += block_rows) {
      Team::check_interrupt();
      const Multiplier<float>& block = blocks_[first / block_rows].by_row;
      const int height = block.padded_height();
      sums.fill(floats{});
      for (int a = 0; a < size_; ++a) {
        block.corner_times(height, a + 1, &factors[triangle(a)],
                           [&](int i, floats x) { sums[i] += x * block(i, a); });
      }
      for (int i = 0; i < height; ++i) {
        emit(first + i, sums[i]);
      }
    }
  }

 private:
  static constexpr int most_stored = 48;  // coordinates, whose products then take 3 MB
  static constexpr int block_rows = 256;  // their vectors of weights fit the first cache

  // A matrix with a row for each row of the data, and its transpose.
  struct Layouts {
    Multiplier<float> by_row, by_entry;
  };

  float weight_of(int i) const { return rows_.weights ? rows_.weights[i] : 1; }

  void store_products(bool has_forms) {
    stored_ = {{has_forms ? rows_.n : 0, triangle(size_)}, {triangle(size_), rows_.n}};
    for (int i = 0; i < rows_.n; ++i) {
      const float* z = &values_[size_t(i) * size_];
      const float weight = weight_of(i);
      for (int a = 0; a < size_; ++a) {
        for (int b = 0; b <= a; ++b) {
          if (has_forms) {
            stored_.by_row(i, triangle(a) + b) = z[a] * z[b];
          }
          stored_.by_entry(triangle(a) + b, i) = z[a] * z[b] * weight;
        }
      }
    }
  }

  void store_blocks(bool has_forms) {
    blocks_ = Buffer<Layouts>(ceil_div(rows_.n, block_rows));
    for (int first = 0; first < rows_.n; first += block_rows) {
      const int count = std::min(block_rows, rows_.n - first);
      Layouts& block = blocks_[first / block_rows];
      block = {{has_forms ? count : 0, size_}, {size_, count}};
      for (int i = 0; i < count; ++i) {
        const float* z = &values_[size_t(first + i) * size_];
        for (int a = 0; a < size_; ++a) {
          if (has_forms) {
            block.by_row(i, a) = z[a];
          }
          block.by_entry(a, i) = z[a];
        }
      }
    }
  }

  const Lanes<float> rows_;
  const int size_;
  const Buffer<float> values_;
  Layouts stored_;          // of the products, for short rows
  Buffer<Layouts> blocks_;  // of the coordinates, for long rows
};

}  // namespace robust
