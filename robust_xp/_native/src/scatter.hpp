// Location and scatter. Python twin: _core/models/scatter.py.
//
// A row is z = (1, x), and the parameters are the weighted mean of z z'. A square is
// det(C)^(1/p) (x - m)' C^-1 (x - m): the squared Mahalanobis distance under the shape matrix.
#pragma once

#include "model.hpp"

namespace robust {

struct Scatter : Model {
  static constexpr bool is_linear = false;

  int n_params() const { return triangle(size()); }
  int n_design() const { return 0; }
  int residual_dim() const { return size() - 1; }
  Buffer<double> read(Array params) const { return lower_triangle(params); }
  void write(Buffer<double> params, Array out) const { write_symmetric(params, out); }

  template <class V>
  void from_moments(Buffer<V> moments, Buffer<V> params) const {
    const V gain = 1 / moments[0];
    for (int e = 1; e < n_params(); ++e) {
      params[e] = moments[e] * gain;
    }
    params[0] = moments[0] / moments[0];  // 1, or NaN if no row has weight
  }

  template <class V>
  V floor(Buffer<V> params) const {
    return splat<V>(least_variance<V>()) * params[0];
  }

  // The variance that rounding alone could give coordinate `j`.
  template <class V>
  V ridge(Buffer<V> params, int j) const {
    return j ? splat<V>(ridge_in<V>()) * (1 + params[on_diagonal(j)]) +
                   splat<V>(square(noise_in<V>(j)))
             : V{};
  }
  template <class V>
  Buffer<V> with_ridge(Buffer<V> params) const {
    const auto moments = params.copy();
    for (int j = 1; j < size(); ++j) {
      moments[on_diagonal(j)] += ridge(params, j);
    }
    return moments;
  }

  // The whitener is the inverse Cholesky factor of the parameters. Its rows after the first map z
  // to uncorrelated scores of variance 1.
  struct Shape {
    Buffer<double> whitener;
    double volume;  // the p-th root of the determinant
  };

  // Hands back a singular shape, which is an exact fit or on the way to one: the ridge gives some
  // score more than FLAT_SHARE of its variance.
  Shape shape(Buffer<double> params) const {
    const auto whitener = with_ridge(params);
    inverse_cholesky(whitener, size());
    double logdet = 0;
    double product = 1;
    for (int i = 1; i < size(); ++i) {
      double from_ridge = 0;
      for (int j = 1; j <= i; ++j) {
        from_ridge += square(whitener[triangle(i) + j]) * ridge(params, j);
      }
      if (!(from_ridge <= FLAT_SHARE)) {
        throw HandBack{};
      }
      product *= whitener[on_diagonal(i)];
      // One logarithm serves several factors, whose product cannot leave the range of doubles.
      if (i % 8 == 0 || i == residual_dim()) {
        logdet -= 2 * log(product);
        product = 1;
      }
    }
    return {whitener, exp(logdet / residual_dim())};
  }

  Buffer<doubles> squares(Buffer<double> params, Buffer<doubles> out) const {
    Scope scope;
    const auto [whitener, volume] = shape(params);
    const double root = sqrt(volume);
    for (double& entry : whitener) {
      entry *= root;
    }
    return table.squared_norms(whitener, 1, size(), out);
  }

  // A row's rough square is `finish` of the product of these with its pairwise products.
  Buffer<floats> rough_factors(Buffer<floats> params) const {
    const auto precision = with_ridge(params);
    inverse_cholesky(precision, size());
    floats logdet{}, n_flat{};
    for (int j = 1; j < size(); j += 2) {  // two factors stay in the range of floats
      const floats next = j + 1 < size() ? precision[on_diagonal(j + 1)] : splat<floats>(1);
      logdet -= 2 * log(precision[on_diagonal(j)] * next);
    }
    gram(precision, size());
    for (int j = 1; j < size(); ++j) {
      n_flat += ridge(params, j) * precision[on_diagonal(j)];
    }
    const floats volume = rough_volume(logdet, n_flat);
    precision[0] -= 1;  // the form in z = (1, x) is 1 more than the squared distance of x
    for (int i = 0; i < size(); ++i) {
      for (int j = 0; j <= i; ++j) {
        precision[triangle(i) + j] *= j < i ? 2 * volume : volume;
      }
    }
    return precision;
  }
  static floats finish(floats form) { return abs(form); }

  // Shrinks a far row towards the centre, so that float32 can hold its products.
  void draw_in(double* row) const {
    double largest = BOUND_IN_FLOAT32;
    for (int j = 1; j < size(); ++j) {
      largest = max(largest, abs(row[j]));
    }
    for (int j = 1; j < size(); ++j) {
      row[j] *= BOUND_IN_FLOAT32 / largest;
    }
  }

  // params += length (weighted moments - params). Reweighting covers only part of the way to the
  // minimum. Fisher scoring puts the share left at (1 - sum curvature / sum w) / p, and a step size
  // above 1 makes up for it.
  void step(Buffer<double> params, Buffer<doubles> weights, Buffer<doubles> curvature,
            double step_size, Buffer<double> out) const {
    Scope scope;
    const auto moments = step_sums(params, weights);
    double length = min(step_size, 1.0);
    if (curvature) {
      rows().pad(curvature, 0);
      const double total_curvature = sum(rows(), [&](int i) { return curvature[i]; });
      const double left =
          clamp((1 - total_curvature / moments[0]) / residual_dim(), 0, MOST_SHORTFALL);
      length /= 1 - left * (1 - 1 / max(step_size, 1.0));
    }
    step_from(params, moments, length, out);
  }

  // A step needs only the weighted moments, which do not depend on the parameters.
  Buffer<double> step_sums(Buffer<double>, Buffer<doubles> weights) const {
    return table.moments(weights);
  }
  void move_sums(Buffer<double>, Buffer<double>, Buffer<double>) const {}

  void step_from(Buffer<double> params, Buffer<double> moments, double length,
                 Buffer<double> out) const {
    from_moments(moments, out);
    if (length == 1) {
      return;
    }
    for (int e = 0; e < n_params(); ++e) {
      out[e] = params[e] + length * (out[e] - params[e]);
    }
  }

  // Whether some direction is too thin for float32 to rank the candidates near this fit.
  bool is_ill_conditioned(Buffer<double> params, Buffer<doubles>, double) const {
    const auto whitener = shape(params).whitener;
    for (int i = 1; i < size(); ++i) {
      if (dot(&whitener[triangle(i)], &whitener[triangle(i)], i + 1) > MOST_PRECISION) {
        return true;
      }
    }
    return false;
  }

 private:
  template <class V>
  double least_variance() const {
    double least = infinity;
    for (int j = 0; j < size(); ++j) {
      least = min(least, noise_in<V>(j));
    }
    return ridge_in<V>() + square(least);
  }

  // det(C)^(1/p). The ridge hides that it is 0 for a shape with k singular directions, so it is
  // multiplied by least_variance^max(1/2 - k / p, 0). That wins only if most rows lie in the flat.
  floats rough_volume(floats logdet, floats n_flat) const {
    const float dim = residual_dim();
    const auto is_flat = n_flat > float(FLAT_SHARE);
    if (!any(is_flat)) {
      return exp(logdet / dim);
    }
    const floats nearest = (is_flat ? at_most(n_flat, dim) : floats{}) + float(FLAT_SHARE + 0.5);
    const floats whole = __builtin_convertvector(__builtin_convertvector(nearest, ints), floats);
    const floats shortfall = is_flat ? at_least(0.5f - whole / dim, 0) : floats{};
    return exp(logdet / dim + shortfall * float(log(least_variance<floats>())));
  }
};

}  // namespace robust
