// Linear regression. Python twin: _core/models/regression.py.
//
// A row is z = (x, y) and the parameters are (-beta, 1), so their product is the residual.
#pragma once

#include "model.hpp"

namespace robust {

struct Regression : Model {
  // A square is (params' z)^2. In a model that is not linear, it is a linear form in z z'.
  static constexpr bool is_linear = true;

  int n_params() const { return size(); }
  int n_design() const { return size() - 1; }
  int residual_dim() const { return 1; }
  Buffer<double> read(Array params) const { return params.values(); }
  void write(Buffer<double> params, Array out) const { out.assign(params); }

  // Solves (X' W X + D) beta = X' W y + D beta_old, where the ridge D is the size of rounding. It
  // overwrites `params` and the `moments`.
  template <class V>
  void from_moments(Buffer<V> moments, Buffer<V> params) const {
    const int k = n_design();
    const V relative = splat<V>(ridge_in<V>());
    for (int j = 0; j < k; ++j) {
      const V ridge = (moments[on_diagonal(j)] + 1) * relative;
      moments[on_diagonal(j)] += ridge;
      params[j] = ridge * params[j] - moments[triangle(k) + j];
    }
    solve(moments, params.begin(), k);
    params[k] = splat<V>(1);
  }

  // (sum_j |params_j| noise_j)^2: the squared residual that rounding alone could give.
  template <class V>
  V floor(Buffer<V> params) const {
    V rounding{};
    for (int j = 0; j < size(); ++j) {
      rounding += abs(params[j]) * splat<V>(noise_in<V>(j));
    }
    return square(rounding);
  }

  Buffer<doubles> squares(Buffer<double> params, Buffer<doubles> out) const {
    return table.project(params, out, [](doubles residuals) { return square(residuals); });
  }

  // A row's rough square is `finish` of its product with these.
  Buffer<floats> rough_factors(Buffer<floats> params) const { return params; }
  static floats finish(floats residuals) { return square(residuals); }

  // Shrinks a far row so that float32 can hold its products. The whole row is scaled, so it stays
  // on the same hyperplanes.
  void draw_in(double* row) const {
    double largest = FARTHEST_IN_FLOAT32;
    for (int j = 0; j < n_design(); ++j) {
      largest = max(largest, abs(row[j]));
    }
    for (int j = 0; j < size(); ++j) {
      row[j] = clamp(row[j] * (FARTHEST_IN_FLOAT32 / largest), -BOUND_IN_FLOAT32, BOUND_IN_FLOAT32);
    }
  }

  // beta += min(s, 1) (X' B X)^-1 X' W r for the step size s. B = C + (W - C) / max(s, 1) moves
  // from the IRLS weights W to Newton's curvature C as s grows. With no curvature, it is s times
  // the IRLS step.
  void step(Buffer<double> params, Buffer<doubles> weights, Buffer<doubles> curvature,
            double step_size, Buffer<double> out) const {
    Scope scope;
    const auto system = step_sums(params, weights, curvature, 1 / max(step_size, 1.0));
    step_from(params, system, curvature ? min(step_size, 1.0) : step_size, out);
  }

  // X' B X for B = C + share (W - C), and below it the row X' W r.
  Buffer<double> step_sums(Buffer<double> params, Buffer<doubles> weights,
                           Buffer<doubles> curvature = {}, double share = 1) const {
    const int k = n_design();
    // With W r in the place of y, the last row of the cross products is X' W r.
    auto make_left = [&](Block block, Block left) {
      const doubles* weight = &weights[block.first];
      doubles blend[Block::n_vectors];
      if (curvature) {
        for (int i = 0; i < ceil_div(block.size, unroll) * unroll; ++i) {
          blend[i] = curvature[block.first + i] * (1 - share) + weight[i] * share;
        }
      }
      table.weigh(block, curvature ? blend : weight, k, left);
      for (int i = 0; i < block.size; i += unroll) {
        block.combine(params.begin(), size(), i).store(left[k] + i);
      }
      const Block last{left.data + k * left.step, block.first, block.size};
      table.weigh(last, weight, 1, last);
    };
    return table.cross_products(make_left, curvature ? Buffer<doubles>() : weights);
  }

  // The `step_sums` without curvature, after the parameters move by d: X' W r gains X' W X d.
  void move_sums(Buffer<double> sums, Buffer<double> from, Buffer<double> to) const {
    const int k = n_design();
    for (int a = 0; a < k; ++a) {
      for (int b = 0; b < k; ++b) {
        sums[triangle(k) + a] +=
            sums[triangle(std::max(a, b)) + std::min(a, b)] * (to[b] - from[b]);
      }
    }
  }

  // `length` times the step that the `step_sums` give. It overwrites them.
  void step_from(Buffer<double> params, Buffer<double> system, double length,
                 Buffer<double> out) const {
    const int k = n_design();
    double* change = &system[triangle(k)];
    solve(ridged(system, k), change, k);
    for (int j = 0; j < k; ++j) {
      out[j] = params[j] - length * change[j];
    }
    out[k] = params[k];
  }

  // Whether float32 could not rank the candidates near this fit: the threshold is tiny beside the
  // parameters, or a variance inflation factor, diag((X' W X / sum w)^-1), is large.
  bool is_ill_conditioned(Buffer<double> params, Buffer<doubles> weights, double threshold) const {
    if (threshold < LEAST_THRESHOLD * dot(params.begin(), params.begin(), size())) {
      return true;
    }
    const int k = n_design();
    const auto inverse = table.moments(rows().pad(weights, 0));
    const double total = sum(rows(), [&](int i) { return weights[i]; });
    for (double& entry : inverse) {
      entry /= total;
    }
    inverse_cholesky(ridged(inverse, k), k);
    gram(inverse, k);
    for (int j = 0; j < k; ++j) {
      const double inflation = inverse[on_diagonal(j)];
      if (inflation > MOST_INFLATION &&
          inflation < UNDETERMINED_INFLATION / precision().epsilon()) {
        return true;
      }
    }
    return false;
  }
};

}  // namespace robust
