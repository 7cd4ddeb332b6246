// Piecewise polynomial losses, as functions of t = (u / c)^2, with rho = 1 from t = 1 on.
// Python twins: _losses/polynomial.py and _losses/named.py.
//
// `weight` is psi(u) / u and `curvature` is psi'(u), both divided by the largest weight.
#pragma once

#include "rows.hpp"

namespace robust {

// Tukey's biweight, the default, in factored form: rho = 1 - (1 - t)^3, weight = (1 - t)^2 and
// curvature = (1 - t) (1 - 5 t).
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
  // rho(t) and t rho'(t).
  template <class V>
  Pair<V> rho_and_moment(V t) const {
    t = at_most(t, 1);
    const V room = 1 - t;
    const V moment = t * square(room);
    return {t * (room + 1) + moment, 3 * moment};
  }
};

// A loss that is linear in t up to a knot and then a quartic, such as the optimal loss and Rocke's.
// Its fixed shape lets Horner's rule unroll.
struct LineAndQuartic {
  static constexpr int degree = 4;

  template <class V>
  struct Terms {
    V knot, line[3][2], quartic[3][degree + 1];  // of rho, its slope and its curvature
  };
  Terms<doubles> in_doubles;
  Terms<floats> in_floats;

  const Terms<doubles>& terms(doubles) const { return in_doubles; }
  const Terms<floats>& terms(floats) const { return in_floats; }

  template <int derivative, class V>
  ALWAYS_INLINE V evaluate(V t) const {
    const auto& own = terms(t);
    V outer = own.quartic[derivative][0];
#pragma GCC unroll 4
    for (int power = 1; power <= degree; ++power) {
      outer = outer * t + own.quartic[derivative][power];
    }
    const V value = t >= own.knot ? outer : own.line[derivative][0] * t + own.line[derivative][1];
    return t >= 1 ? splat<V>(derivative == 0 ? 1 : 0) : value;
  }
};

// A loss's functions, from its `evaluate`.
template <class Form>
struct Functions {
  const Form& form;
  double gain;  // 1 over the largest slope

  template <class V>
  ALWAYS_INLINE V rho(V t) const {
    return form.template evaluate<0>(t);
  }
  template <class V>
  ALWAYS_INLINE V weight(V t) const {
    return clamp(form.template evaluate<1>(t) * splat<V>(gain), 0, 1);
  }
  template <class V>
  ALWAYS_INLINE V curvature(V t) const {
    return form.template evaluate<2>(t) * splat<V>(gain);
  }
  template <class V>
  ALWAYS_INLINE Pair<V> rho_and_moment(V t) const {
    t = at_most(t, 1);
    return {rho(t), t * at_least(form.template evaluate<1>(t), 0)};
  }
};

class Loss {
 public:
  bool is_biweight, is_concave, is_even;
  double halfway, top_slope;  // the t at which rho is one half, and the largest slope

  // `pieces` has rho, its slope and its curvature. For each piece of those it has the t where it
  // ends, its multiple of 1 / sqrt(t), its degree, and its coefficients from the highest down.
  void define(Array pieces) {
    n_pieces_ = int(pieces.shape[1]);
    width_ = int(pieces.shape[2]);
    doubles_ = Buffer<double>(pieces.size() * n_pieces_ * width_);
    floats_ = Buffer<float>(doubles_.size());
    for (int i = 0; i < pieces.size() * n_pieces_; ++i) {
      pieces[i / n_pieces_][i % n_pieces_].read(&doubles_[i * width_], width_);
    }
    std::copy(doubles_.begin(), doubles_.end(), floats_.begin());
    // The very last piece is the constant beyond t = 1.
    const double* first = &doubles_[0];
    const double* last = &doubles_[(n_pieces_ - 2) * width_];
    is_short_ = is_even && last[2] <= LineAndQuartic::degree &&
                (n_pieces_ == 2 || (n_pieces_ == 3 && first[2] <= 1));
    if (is_short_) {
      shorten(short_.in_doubles);
      shorten(short_.in_floats);
    }
  }

  // `use(loss)`, with the fastest form of this loss.
  template <class F>
  auto dispatch(F use) const {
    if (is_biweight) {
      return use(Biweight{});
    }
    return is_short_ ? use(Functions<LineAndQuartic>{short_, 1 / top_slope})
                     : use(Functions<Loss>{*this, 1 / top_slope});
  }

  template <int derivative, class V>
  V evaluate(V t) const {
    return evaluate(t, derivative);
  }

 private:
  template <class V>
  void shorten(LineAndQuartic::Terms<V>& terms) const {
    auto coefficient = [&](int derivative, int i, int power) {
      const double* piece = &doubles_[(derivative * n_pieces_ + i) * width_];
      return splat<V>(power <= piece[2] ? piece[3 + int(piece[2]) - power] : 0);
    };
    terms.knot = splat<V>(n_pieces_ == 3 ? doubles_[0] : 0);
    for (int derivative = 0; derivative < 3; ++derivative) {
      for (int power = 0; power <= LineAndQuartic::degree; ++power) {
        terms.quartic[derivative][LineAndQuartic::degree - power] =
            coefficient(derivative, n_pieces_ - 2, power);
        if (power < 2) {
          terms.line[derivative][1 - power] = coefficient(derivative, 0, power);
        }
      }
    }
  }

  template <class V>
  __attribute__((noinline)) V evaluate(V t, int derivative) const {
    const V variable = is_even ? t : sqrt(t);
    V value{};
    for (int i = n_pieces_ - 1; i >= 0; --i) {
      const auto* piece = table(Scalar<V>{}) + (derivative * n_pieces_ + i) * width_;
      V here = splat<V>(piece[3]);
      for (int power = 1, degree = int(piece[2]); power <= degree; ++power) {
        here = here * variable + piece[3 + power];
      }
      if (piece[1] != 0) {
        here += piece[1] / variable;
      }
      if (i == n_pieces_ - 1) {
        value = here;
      } else {
        value = t >= piece[0] ? value : here;
      }
    }
    return value;
  }
  const double* table(double) const { return doubles_.begin(); }
  const float* table(float) const { return floats_.begin(); }

  int n_pieces_, width_;
  bool is_short_;
  LineAndQuartic short_;
  Buffer<double> doubles_;
  Buffer<float> floats_;
};

}  // namespace robust
