// A model in float32, for groups of candidates that have one in each lane of a vector.
// Python twins: `in_float32` and `with_products` in _core/models/base.py.
#pragma once

#include "model.hpp"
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
  const Buffer<float> values;  // row by row
  double far_weight = 0;       // of the clipped rows

  explicit Rough(const M& model)
      : model(model),
        rows(model.rows()),
        values(size_t(rows.n) * model.size()),
        terms_(rows.n, model.n_params()),
        products_(triangle(model.size()), rows.n) {
    const int size = model.size();
    const Buffer<double> scratch(size);
    for (int i = 0; i < rows.n; ++i) {
      float* z = &values[size_t(i) * size];
      const float weight = float(model.rows().weight_of(i));
      const bool is_far = read_rough_row(model, i, scratch.begin(), z);
      if (is_far) {
        far_weight += weight;
      }
      for (int a = 0; a < size; ++a) {
        if (M::is_linear) {
          terms_(i, a) = z[a];
        }
        for (int b = 0; b <= a; ++b) {
          const int e = triangle(a) + b;
          if (!M::is_linear) {
            terms_(i, e) = z[a] * z[b];
          }
          products_(e, i) = z[a] * z[b] * weight;
        }
      }
    }
  }

  // About what one pass over a group's squares, or over its moments, costs.
  double scoring_cycles() const { return rows.n * (model.n_params() / 2.0 + 2); }
  double fitting_cycles() const { return rows.n * triangle(model.size()) / 2.0; }

  Buffer<floats> squares(Buffer<floats> params, Buffer<floats> out) const {
    Scope scope;
    terms_.times(model.rough_factors(params).begin(),
                 [&](int i, floats x) { out[i] = M::finish(x); });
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
      terms_.times(factors.begin(),
                   [&](int i, floats x) { add(i, min(cap, M::finish(x)) * rows.weight(i)); });
    } else {
      terms_.times(factors.begin(), [&](int i, floats x) { add(i, min(cap, M::finish(x))); });
    }
    return even + odd;
  }

  void fit(Buffer<floats> weights, Buffer<floats> params) const {
    Scope scope;
    const Buffer<floats> moments(products_.padded_height());
    products_.times(weights.begin(), [&](int e, floats x) { moments[e] = x; });
    model.from_moments(moments, params);
  }

 private:
  Multiplier<float> terms_, products_;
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
      for (int a = 0; a < size; ++a) {
        for (int b = 0; b <= a; ++b) {
          moments[triangle(a) + b] = dot(&z[a * n], &z[b * n], n);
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
