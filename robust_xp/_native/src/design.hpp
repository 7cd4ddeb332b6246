// One regression fit, and its design in an orthonormal basis.
// Python twins: _inference/members.py and _inference/basis.py.
//
// A term is a function of i, the index of a vector of rows. Every sum counts frequency weights.
#pragma once

#include "matrix.hpp"
#include "rows.hpp"

namespace robust::inference {

// A value for each row. It is finite in omitted rows and past the last row, where the count is 0.
using Values = Buffer<doubles>;

// x / size, and 0 where the size is not positive.
template <class V>
V per_size(V x, V size) {
  return size > 0 ? x / size : V{};
}

struct Member {
  Array X;
  bool fit_intercept;
  double scale;
  double far;         // residuals are clipped at so many scales
  double negligible;  // the eigenvalue below which a matrix of order 1 is singular
  int n = X.size();
  int k = int(X.shape[1]) + fit_intercept;
  int width = ceil_div(ceil_div(n, lanes<doubles>), unroll) * unroll;
  Values counts{};
  double count = 0;
  Values u{};  // the residuals in scales

  void load(Array residuals, Array used, Array freq_weights) {
    if (!(scale > 0 && scale < infinity)) {
      throw HandBack{};
    }
    counts = padded(used);
    if (freq_weights) {
      Scope scope;
      const Values copies = read(freq_weights);
      fill(counts, [&](int i) { return copies[i]; });
    }
    count = sum([](int) { return splat<doubles>(1); });
    if (!(count > k)) {
      throw HandBack{};
    }
    u = in_scales(residuals);
  }

  template <class F>
  Values fill(Values out, F term) const {
    for (int i = 0; i < width; ++i) {
      out[i] = term(i);
    }
    return out;
  }
  template <class F>
  Values values(F term) const {
    return fill(Values(width), term);
  }
  template <class F>
  double sum(F term) const {
    auto add = [&](doubles total, int i) { return total + counts[i] * term(i); };
    return sum_of_lanes(accumulate(width, doubles{}, add, plus));
  }

  // 0 in omitted rows.
  Values read(Array by_row) const {
    const Values x = padded(by_row);
    return fill(x, [&](int i) { return counts[i] > 0 ? x[i] : doubles{}; });
  }
  // NaN counts as far.
  Values in_scales(Array residuals) const {
    const Values x = read(residuals);
    return fill(x, [&](int i) { return at_least(min(x[i] / scale, splat<doubles>(far)), -far); });
  }
  doubles used(int i) const { return indicator<doubles>(counts[i] > 0); }

 private:
  Values padded(Array by_row) const {
    const Values x(width);
    by_row.read(scalars(x).begin(), n);
    std::fill(scalars(x).begin() + n, scalars(x).end(), 0);
    return x;
  }
};

// The rows z = transform ((x - centre) / spread). It is the one copy of X that inference makes.
class Design {
 public:
  Matrix centre, spread, transform;

  explicit Design(const Member& member)
      : centre{1, member.k},
        spread{1, member.k},
        transform{member.k, member.k},
        member_(member),
        k_(member.k),
        stride_(member.width + 1),  // odd, so that the columns fall in different cache sets
        columns_(k_ * stride_) {}

  doubles* column(int j) const { return &columns_[j * stride_]; }

  // Reads the columns, centred and scaled for these weights. Rows of weight 0 become 0.
  template <class F>
  void load(F weight) const {
    Scope scope;
    read_columns();
    standardize(member_.values([&](int i) { return sqrt(member_.counts[i] * weight(i)); }));
  }

  // Chooses the basis in which sum(weight z z') = I, by Cholesky QR.
  template <class F>
  void orthonormalize(F weight) {
    Scope scope;
    load(weight);
    const Matrix first = moments(weight);
    Matrix change = whitener(first);
    // The sum of the variance inflation factors. One pass errs by about epsilon times this.
    double inflation = 0;
    for (int i = 0; i < k_; ++i) {
      for (int j = 0; j <= i; ++j) {
        inflation += square(change(i, j)) * first(j, j);
      }
    }
    if (!(inflation < member_.X.precision().choose(most_inflation, most_inflation_in_float32))) {
      throw HandBack{};
    }
    apply(change);
    if (inflation > inflation_for_one_pass) {
      const Matrix second = whitener(moments(weight));
      apply(second);
      change = second * change;
    }
    transform.entries.assign(change.entries);
  }

  // Rows of the design in this basis, each over its entry of `sizes`.
  Matrix express(const Matrix& rows, const Matrix& sizes) const {
    const Matrix standard{rows.height, k_};
    for (int i = 0; i < rows.height; ++i) {
      double largest = 0;
      for (int j = 0; j < k_; ++j) {
        standard(i, j) = (rows(i, j) - rows(i, 0) * centre[j]) / spread[j];
        largest = max(abs(standard(i, j)), largest);
      }
      sizes[i] = largest > 0 ? largest : 1;
      for (int j = 0; j < k_; ++j) {
        standard(i, j) /= sizes[i];
      }
    }
    return standard * transposed(transform);
  }

  // sum(weight z z').
  template <class F>
  Matrix moments(F weight) const {
    const Matrix out{k_, k_};
    in_blocks(weight, [&](const doubles* weights, int first, int size) {
      add_moments(out, weights, first, size);
    });
    for (int i = 0; i < k_; ++i) {
      for (int j = 0; j < i; ++j) {
        out(j, i) = out(i, j);
      }
    }
    return out;
  }

  // sum(weight z).
  template <class F>
  Matrix total(F weight) const {
    const Matrix out{1, k_};
    in_blocks(weight, [&](const doubles* weights, int first, int size) {
      for (int j = 0; j < k_; ++j) {
        const doubles* z = column(j) + first;
        auto add = [&](doubles sum, int i) { return sum + weights[i] * z[i]; };
        out[j] += sum_of_lanes(accumulate(size, doubles{}, add, plus));
      }
    });
    return out;
  }

  // Calls `emit(r, i, (A z_i)_r)`, for each i from the last r to the first.
  template <class F>
  void multiply(const Matrix& a, F emit, bool is_lower = false) const {
    for (int first = 0; first < member_.width; first += unroll) {
      for (int r = a.height - 1; r >= 0; --r) {
        doubles sums[unroll] = {};
        const double* row = a.row(r);
        for (int j = 0, end = is_lower ? r + 1 : k_; j < end; ++j) {
          const doubles* z = column(j) + first;
#pragma GCC unroll 4
          for (int i = 0; i < unroll; ++i) {
            sums[i] += row[j] * z[i];
          }
        }
#pragma GCC unroll 4
        for (int i = 0; i < unroll; ++i) {
          emit(r, first + i, sums[i]);
        }
      }
    }
  }

  // z' A z at each row, for a symmetric A.
  Values fitted_variances(const Matrix& a, Values out) const {
    Scope scope;
    const Matrix lower = 2 * a;
    for (int j = 0; j < k_; ++j) {
      lower(j, j) = a(j, j);
    }
    out.fill(doubles{});
    auto add = [&](int r, int i, doubles product) { out[i] += product * column(r)[i]; };
    multiply(lower, add, true);
    return out;
  }

  // z' z at each row.
  Values squared_lengths(Values out) const {
    out.fill(doubles{});
    for (int j = 0; j < k_; ++j) {
      const doubles* z = column(j);
      member_.fill(out, [&](int i) { return out[i] + square(z[i]); });
    }
    return out;
  }

  // Adds `factor` times a vector to every row.
  void translate(double factor, const Matrix& vector) const {
    for (int j = 0; j < k_; ++j) {
      const double shift = factor * vector[j];
      for (doubles& z : Values(column(j), member_.width)) {
        z += shift;
      }
    }
  }

 private:
  static constexpr int block = 32;  // vectors of each column that stay in the cache together
  static constexpr int tile = 3;    // tile^2 sums stay in registers
  static constexpr double inflation_for_one_pass = 1e4;
  // Beyond these, the ridge of the array code begins to matter.
  static constexpr double most_inflation = 1e11;
  static constexpr double most_inflation_in_float32 = 1e4;

  void read_columns() const {
    const int n = member_.n;
    const Array columns = member_.X.transposed();
    for (int first = 0; first < n; first += block * lanes<doubles>) {
      const int size = std::min(block * lanes<doubles>, n - first);
      for (int j = member_.fit_intercept; j < k_; ++j) {
        double* out = reinterpret_cast<double*>(column(j)) + first;
        columns[j - member_.fit_intercept].read(out, size, nullptr, first);
      }
    }
    for (int j = member_.fit_intercept; j < k_; ++j) {
      const auto entries = scalars(Values(column(j), member_.width));
      std::fill(entries.begin() + n, entries.end(), 0);
    }
    if (member_.fit_intercept) {
      Values(column(0), member_.width).fill(splat<doubles>(1));
    }
  }

  // The centre is the mean under the weights roots^2, and the spread is max |root (x - centre)|.
  void standardize(Values roots) const {
    doubles weights{};
    for (doubles root : roots) {
      weights += square(root);
    }
    const double share = 1 / sum_of_lanes(weights);
    for (int j = 0; j < k_; ++j) {
      const Values x(column(j), member_.width);
      doubles means{};
      for (int i = 0; i < member_.width; ++i) {
        x[i] = roots[i] > 0 ? x[i] : doubles{};
        means += square(roots[i]) * share * x[i];
      }
      const double mean = member_.fit_intercept && j > 0 ? sum_of_lanes(means) : 0;
      doubles largest{};
      for (int i = 0; i < member_.width; ++i) {
        largest = max(abs((x[i] - mean) * roots[i]), largest);
      }
      centre[j] = mean;
      spread[j] = max_of_lanes(largest);
      const double unit = 1 / spread[j];
      member_.fill(x, [&](int i) { return roots[i] > 0 ? (x[i] - mean) * unit : doubles{}; });
    }
  }

  void apply(const Matrix& lower) const {
    auto store = [&](int r, int i, doubles product) { column(r)[i] = product; };
    multiply(lower, store, true);
  }

  // Calls `use(weights, first, size)` for each block of rows, with their counted weights.
  template <class F, class G>
  void in_blocks(F weight, G use) const {
    doubles weights[block];
    for (int first = 0; first < member_.width; first += block) {
      const int size = std::min(block, member_.width - first);
      for (int i = 0; i < size; ++i) {
        weights[i] = member_.counts[first + i] * weight(first + i);
      }
      use(weights, first, size);
    }
    if (member_.width > block) {
      Team::check_interrupt();
    }
  }

  // One block's part of the lower triangle. A tile that overhangs repeats the last column.
  __attribute__((noinline)) void add_moments(const Matrix& out, const doubles* weights, int first,
                                             int size) const {
    for (int top = 0; top < k_; top += tile) {
      for (int left = 0; left <= top; left += tile) {
        const doubles* down[tile];
        const doubles* across[tile];
        for (int t = 0; t < tile; ++t) {
          down[t] = column(std::min(top + t, k_ - 1)) + first;
          across[t] = column(std::min(left + t, k_ - 1)) + first;
        }
        doubles sums[tile][tile] = {};
        for (int i = 0; i < size; ++i) {
#pragma GCC unroll 3
          for (int r = 0; r < tile; ++r) {
            const doubles weighted = weights[i] * down[r][i];
#pragma GCC unroll 3
            for (int c = 0; c < tile; ++c) {
              sums[r][c] += weighted * across[c][i];
            }
          }
        }
#pragma GCC unroll 3
        for (int r = 0; r < tile; ++r) {
#pragma GCC unroll 3
          for (int c = 0; c < tile; ++c) {
            if (top + r < k_ && left + c <= top + r) {
              out(top + r, left + c) += sum_of_lanes(sums[r][c]);
            }
          }
        }
      }
    }
  }

  const Member& member_;
  int k_;
  size_t stride_;
  Values columns_;
};

}  // namespace robust::inference
