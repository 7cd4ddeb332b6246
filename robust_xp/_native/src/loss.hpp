// Piecewise polynomial losses, as functions of t = (u / c)^2.
#pragma once

#include "rows.hpp"

namespace robust {

// The default loss is worth its factored forms.
struct Biweight {
  template <class V>
  V rho(V t) const {
    t = at_most(t, 1);
    return t * ((t - 3) * t + 3);
  }
  template <class V>
  V weight(V t) const {
    return square(at_least(1 - t, 0));
  }
  template <class V>
  V curvature(V t) const {
    const V room = at_least(1 - t, 0);
    return room * (5 * room - 4);
  }
  // rho, and t times its slope.
  template <class V>
  Pair<V> rho_and_moment(V t) const {
    t = at_most(t, 1);
    const V room = 1 - t, moment = t * square(room);
    return {t * (room + 1) + moment, 3 * moment};
  }
};

class Loss {
 public:
  bool is_biweight, is_concave, is_even;
  double halfway, top_slope;  // the t at which rho is one half, and the largest slope

  // `pieces` has rho, its slope and its curvature. For each piece of those it has the t where it
  // ends, its multiple of 1 / sqrt(t), its degree, and its coefficients from the highest down.
  void define(Array pieces) {
    n_pieces_ = int(pieces.shape[1]), width_ = int(pieces.shape[2]);
    doubles_ = Buffer<double>(pieces.size() * n_pieces_ * width_);
    floats_ = Buffer<float>(doubles_.size());
    for (int i = 0; i < pieces.size() * n_pieces_; ++i)
      pieces[i / n_pieces_][i % n_pieces_].read(&doubles_[i * width_], width_);
    std::copy(doubles_.begin(), doubles_.end(), floats_.begin());
  }

  // `use(loss)`, with the fastest form of this loss.
  template <class F>
  auto dispatch(F use) const {
    return is_biweight ? use(Biweight{}) : use(*this);
  }

  template <class V>
  V rho(V t) const {
    return evaluate(t, 0);
  }
  template <class V>
  V weight(V t) const {
    return clamp(evaluate(t, 1) * splat<V>(1 / top_slope), 0, 1);
  }
  template <class V>
  V curvature(V t) const {
    return evaluate(t, 2) * splat<V>(1 / top_slope);
  }
  template <class V>
  Pair<V> rho_and_moment(V t) const {
    t = at_most(t, 1);
    return {rho(t), t * at_least(evaluate(t, 1), 0)};
  }

 private:
  template <class V>
  __attribute__((noinline)) V evaluate(V t, int derivative) const {
    const V variable = is_even ? t : sqrt(t);
    V value{};
    for (int i = n_pieces_ - 1; i >= 0; --i) {
      const auto* piece = table(Scalar<V>{}) + (derivative * n_pieces_ + i) * width_;
      V here = piece[3] - V{};
      for (int power = 1, degree = int(piece[2]); power <= degree; ++power)
        here = here * variable + piece[3 + power];
      if (piece[1] != 0) here += piece[1] / variable;
      value = i == n_pieces_ - 1 ? here : t >= piece[0] ? value : here;
    }
    return value;
  }
  const double* table(double) const { return doubles_.begin(); }
  const float* table(float) const { return floats_.begin(); }

  int n_pieces_, width_;
  Buffer<double> doubles_;
  Buffer<float> floats_;
};

}  // namespace robust
