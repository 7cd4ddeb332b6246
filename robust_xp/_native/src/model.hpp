// What every model holds. Python twin: _core/models/base.py.
#pragma once

#include "table.hpp"

namespace robust {

struct Model {
  Table table;
  Buffer<double> noise;  // each coordinate's rounding error

  const Rows& rows() const { return table.rows; }
  int size() const { return table.size; }
  Precision precision() const { return table.columns.precision(); }

  // The rounding error of a product with V's precision.
  template <class V>
  double noise_in(int j) const {
    return std::is_same_v<V, floats> ? max(noise[j], LEAST_NOISE_IN_FLOAT32) : noise[j];
  }
  template <class V>
  double ridge_in() const {
    return RIDGE * (std::is_same_v<V, floats> ? epsilon<float> : precision().epsilon());
  }

  // M_jj += RIDGE eps (M_jj + 1) for j < count, so that a singular M has a Cholesky factor.
  template <class V>
  Buffer<V> ridged(Buffer<V> moments, int count) const {
    const V relative = splat<V>(ridge_in<V>());
    for (int j = 0; j < count; ++j) {
      moments[on_diagonal(j)] += (moments[on_diagonal(j)] + 1) * relative;
    }
    return moments;
  }
};

// Overwrites `params` with the weighted least-squares fit. A coefficient that the weighted rows
// leave undetermined keeps its value.
template <class M>
Buffer<double> fit(const M& model, Buffer<doubles> weights, Buffer<double> params) {
  Scope scope;
  model.from_moments(model.table.moments(weights), params);
  return params;
}

// The model on some of its rows; on all if none are listed.
template <class M>
M on_rows(const M& model, Buffer<int> chosen) {
  return {{model.table.sample(chosen), model.noise}};
}

}  // namespace robust
