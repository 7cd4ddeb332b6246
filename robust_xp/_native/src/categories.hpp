// Non-singular subsampling (Koller and Stahel 2017), for designs with dummy columns.
// Python twin: `nonsingular_subsets` in _core/categories.py.
#pragma once

#include "subsets.hpp"

namespace robust {

// Replaces each row of a subset that depends on those before it by the next that does not.
class SubsetMender {
 public:
  // A subset has as many rows as `design` has columns before the response.
  SubsetMender(const Table& design, int size)
      : size_(size),
        n_(design.rows.n),
        tolerance2_(square(INDEPENDENCE) * design.columns.precision().epsilon()),
        units_(Buffer<double>::zeros(size_t(2 * n_) * size)) {
    while (period_ < n_) {
      period_ *= 2;
    }
    for (unsigned i = 0; i < n_; ++i) {
      double* row = &units_[size_t(i) * size];
      design.read_row(i, row);
      row[size] = 0;  // the response
      const double length2 = dot(row, row, size);
      const double gain = length2 > 0 ? 1 / sqrt(length2) : 1;
      for (int j = 0; j < size; ++j) {
        row[j] *= gain;
      }
    }
  }

  // `sample` says which rows the design has; it is empty if all.
  Subsets mended(Subsets drawn, const int* odd_numbers, Buffer<int> sample) const {
    constexpr int width = lanes<doubles>;
    const int n_groups = ceil_div(drawn.count, width);
    const Buffer<int> rows(size_t(n_groups) * width * size_);
    for (int c = 0; c < n_groups * width; ++c) {
      std::copy_n(drawn[c], size_, &rows[size_t(c) * size_]);
    }
    if (sample) {
      for (int& row : rows) {
        row %= n_;
      }
    }
    Team::for_each(n_groups, 2.0 * size_ * size_ * size_, [&](int group) {
      int* chosen[width];
      unsigned odd[width];
      for (int lane = 0; lane < width; ++lane) {
        const int c = group * width + lane;
        chosen[lane] = &rows[size_t(c) * size_];
        odd[lane] = odd_numbers[std::min(c, drawn.count - 1)] | 1;
      }
      with_size(size_, [&](auto size) { mend(chosen, odd, size); });
    });
    if (sample) {
      for (int& row : rows) {
        row = sample[row];
      }
    }
    return {drawn.count, size_, rows};
  }

 private:
  // Gram-Schmidt, with one subset in each lane. The probe g is a generic vector, kept orthogonal to
  // the rows chosen. A unit row z depends on those if (z' g)^2 <= tolerance^2 g' g.
  template <class Size>
  void mend(int* const (&chosen)[lanes<doubles>], const unsigned* odd, Size size) const {
    const Buffer<doubles> basis(size * size), gains(size), probe(size);
    const Buffer<double> own_probe(size);
    const double* generic = generic_vector(size);
    for (int j = 0; j < size; ++j) {
      probe[j] = splat<doubles>(generic[j]);
    }
    auto remove = [&](int s, doubles* x) {
      const doubles share = dot(x, &basis[s * size], size) * gains[s];
      for (int j = 0; j < size; ++j) {
        x[j] -= share * basis[s * size + j];
      }
    };
    for (int s = 0; s < size; ++s) {
      doubles* row = &basis[s * size];
      Subsets::gather_row<doubles>(chosen, s, units_, size, row, 1);
      const doubles least = tolerance2_ * dot(probe.begin(), probe.begin(), size);
      const auto is_dependent = square(dot(row, probe.begin(), size)) <= least;
      const bool needs_mending = any(is_dependent);
      for (int lane = 0; lane < lanes<doubles> && needs_mending; ++lane) {
        if (!is_dependent[lane]) {
          continue;
        }
        for (int j = 0; j < size; ++j) {
          own_probe[j] = probe[j][lane];
        }
        chosen[lane][s] =
            next_independent(chosen[lane][s], odd[lane], own_probe.begin(), least[lane], size);
      }
      if (s + 1 == size) {
        break;
      }
      if (needs_mending) {
        Subsets::gather_row<doubles>(chosen, s, units_, size, row, 1);
      }
      for (int t = 0; t < s; ++t) {
        remove(t, row);
      }
      const doubles length2 = dot(row, row, size);
      gains[s] = length2 > tolerance2_ ? 1 / length2 : doubles{};
      remove(s, probe.begin());
    }
  }

  // The array code ranks the rows by offset * odd mod period, so the next row lies odd^-1 further
  // on. Each Newton step s <- s (2 - odd s) doubles the correct bits of that modular inverse.
  template <class Size>
  int next_independent(unsigned start, unsigned odd, const double* probe, double least,
                       Size size) const {
    unsigned stride = odd;
    unsigned row = start;
    for (int bits = 3; bits < 16; bits *= 2) {
      stride *= 2 - odd * stride;
    }
    do {
      row = (row + stride) & (period_ - 1);
      const double overlap = dot(&units_[size_t(row) * size], probe, size);
      if (square(overlap) > least) {
        break;
      }
    } while (row != start);
    return row;
  }

  const int size_;
  const unsigned n_;
  unsigned period_ = 1;
  const double tolerance2_;
  const Buffer<double> units_;  // the rows at length 1, and rows of zeros up to the period
};

}  // namespace robust
