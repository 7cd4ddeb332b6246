// A model in float32, for groups of candidates that have one in each lane of a vector.
// Python twins: `in_float32` and `with_products` in _core/models/base.py.
#pragma once

#include "model.hpp"
#include "products.hpp"
#include "subsets.hpp"

namespace robust {

constexpr int group_size = lanes<floats>;

// Reads a row, clipped so that float32 can hold its products. Returns whether it was clipped.
template <class M>
bool read_rough_row(const M& model, int row, double* scratch, float* out) {
  model.table.read_row(row, scratch);
  double largest = 0;
  for (int j = 0; j < model.size(); ++j) {
    largest = max(largest, abs(scratch[j]));
  }
  if (largest > FARTHEST_IN_FLOAT32) {
    model.draw_in(scratch);
  }
  std::copy_n(scratch, model.size(), out);
  return largest > FARTHEST_IN_FLOAT32;
}

// A model's rows in float32, laid out for groups of candidates.
template <class M>
class Rough {
 public:
  const M& model;
  const Lanes<float> rows;
  double far_weight = 0;       // of the clipped rows
  const Buffer<float> values;  // row by row

  explicit Rough(const M& model)
      : model(model),
        rows(model.rows()),
        values(read_rows()),
        coordinates_(M::is_linear ? rows.n : 0, model.size()),
        products_(rows, values, model.size(), !M::is_linear) {
    if constexpr (M::is_linear) {
      for (int i = 0; i < rows.n; ++i) {
        for (int a = 0; a < model.size(); ++a) {
          coordinates_(i, a) = values[size_t(i) * model.size() + a];
        }
      }
    }
  }

  // About what one pass over a group's squares, or over its moments, costs.
  double scoring_cycles() const { return rows.n * (model.n_params() / 2.0 + 2); }
  double fitting_cycles() const { return rows.n * (triangle(model.size()) / 2.0); }

  Buffer<floats> squares(Buffer<floats> params, Buffer<floats> out) const {
    Scope scope;
    evaluate(model.rough_factors(params), [&](int i, floats x) { out[i] = M::finish(x); });
    return out;
  }

  // sum_i min(r_i^2, cap), in two chains to hide the latency of an addition.
  floats truncated_sum(Buffer<floats> params, floats cap) const {
    const auto factors = model.rough_factors(params);
    floats even{}, odd{};
    auto add = [&](int i, floats term) {
      floats& chain = i % 2 ? odd : even;
      chain += term;
    };
    if (rows.weights) {
      evaluate(factors, [&](int i, floats x) { add(i, min(cap, M::finish(x)) * rows.weight(i)); });
    } else {
      evaluate(factors, [&](int i, floats x) { add(i, min(cap, M::finish(x))); });
    }
    return even + odd;
  }

  void fit(Buffer<floats> weights, Buffer<floats> params) const {
    Scope scope;
    model.from_moments(products_.moments(weights), params);
  }

 private:
  // It also adds up `far_weight`.
  Buffer<float> read_rows() {
    const Buffer<float> all(size_t(rows.n) * model.size());
    const Buffer<double> scratch(model.size());
    for (int i = 0; i < rows.n; ++i) {
      const bool is_far = read_rough_row(model, i, scratch.begin(), &all[size_t(i) * model.size()]);
      if (is_far) {
        far_weight += float(model.rows().weight_of(i));
      }
    }
    return all;
  }

  // Calls `emit(i, x)` with each row's linear or quadratic form.
  template <class F>
  void evaluate(Buffer<floats> factors, F emit) const {
    if constexpr (M::is_linear) {
      coordinates_.times(factors.begin(), emit);
    } else {
      products_.forms(factors, emit);
    }
  }

  Multiplier<float> coordinates_;  // of a linear model
  const Products products_;
};

// The elemental fits, each to one subset alone, from float32 copies of the rows that they need.
template <class M>
class Elemental {
 public:
  // `known` has all rows in float32 already, or is empty.
  Elemental(const M& model, Subsets subsets, Buffer<float> known)
      : model_(model), subsets_(subsets), values_(known) {
    if (known) {
      return;
    }
    const int size = model.size();
    const int n_wanted = subsets.count * subsets.size;
    const bool takes_all = model.rows().n <= n_wanted;
    const int n = takes_all ? model.rows().n : n_wanted;
    const int n_chunk = 512;
    values_ = Buffer<float>(size_t(n) * size);
    Team::for_each(ceil_div(n, n_chunk), 10.0 * n_chunk * size, [&](int chunk) {
      const Buffer<double> scratch(size);
      for (int i = chunk * n_chunk; i < std::min(n, (chunk + 1) * n_chunk); ++i) {
        read_rough_row(model, takes_all ? i : subsets.rows[i], scratch.begin(),
                       &values_[size_t(i) * size]);
      }
    });
    if (takes_all) {
      return;
    }
    subsets_.rows = Buffer<int>(n_wanted);
    std::iota(subsets_.rows.begin(), subsets_.rows.end(), 0);
  }

  // The fits to the `candidates` from the `first` on, one in each lane. An empty list has them all.
  void fit(Buffer<int> candidates, int first, Buffer<floats> params) const {
    Scope scope;
    const Buffer<floats> z(subsets_.size * model_.size()), moments(triangle(model_.size()));
    const int* chosen[group_size];
    for (int lane = 0; lane < group_size; ++lane) {
      int c = first + lane;
      if (candidates) {
        c = candidates[std::min<size_t>(c, candidates.size() - 1)];
      }
      chosen[lane] = subsets_[c];
    }
    with_size(subsets_.size, [&](auto n) {
      const int size = M::is_linear ? n + 1 : n;
      for (int s = 0; s < n; ++s) {
        Subsets::gather_row<floats>(chosen, s, values_, size, &z[s], n);
      }
      const int step = size < least_grouped ? 1 : row_group;
      for (int first = 0; first < size; first += step) {
        const int end = std::min(first + step, size);
        for (int b = 0; b < end; ++b) {
          for (int a = std::max(first, b); a < end; ++a) {
            moments[triangle(a) + b] = dot(&z[a * n], &z[b * n], n);
          }
        }
      }
    });
    for (floats& entry : params) {
      entry = floats{};
    }
    model_.from_moments(moments, params);
  }

 private:
  const M& model_;
  Subsets subsets_;
  Buffer<float> values_;
};

}  // namespace robust
