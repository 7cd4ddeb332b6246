// The tau scale, T sum_i rho(ratio r_i^2 / T), where T is the M-scale's threshold.
// Python twin: _core/tau.py.
//
// rho(t) is the narrow loss and rho(ratio t) the wide one. The gradient is that of
// wide + blend * narrow, with blend = sum(wide - t wide') / sum(t narrow').
#pragma once

#include "criteria.hpp"

namespace robust {

struct TauScale : MScale {
  double ratio;  // the narrow loss's threshold over the wide one's

  template <class R>
  Value<R> score(const R& rows, Values<R> squares, Value<R> threshold) const {
    return threshold * loss_sums(rows, squares, threshold / splat<Value<R>>(ratio)).first;
  }

  double total(const Rows& rows, Values<Rows> squares, double threshold) const {
    return total_and_share(rows, squares, threshold).first;
  }

  Pair<double> reweigh(const Rows& rows, Values<Rows> squares, double threshold,
                       Values<Rows> weights, Values<Rows> curvature) const {
    const auto [total, share] = total_and_share(rows, squares, threshold);
    return {FixedScale::reweigh(rows, squares, threshold, weights, curvature,
                                blended(Rows::spread(share))),
            total};
  }

  template <class R>
  Values<R> rough_weights(const R& rows, Values<R> squares, Value<R> threshold,
                          Values<R> out) const {
    const auto share = R::spread(total_and_share(rows, squares, threshold).second);
    return FixedScale::rough_weights(rows, squares, threshold, out, blended(share));
  }

 private:
  // The `total`, and the wide loss's share in the gradient at a residual of 0.
  template <class R>
  Pair<Value<R>> total_and_share(const R& rows, Values<R> squares, Value<R> threshold) const {
    using X = Value<R>;
    const auto [narrow, narrow_moment] = loss_sums(rows, squares, threshold);
    const auto [wide, wide_moment] = loss_sums(rows, squares, threshold / splat<X>(ratio));
    const X blend = at_least(wide - wide_moment, 0) / (narrow_moment + splat<X>(TINY));
    return {at_least(wide + blend * (narrow - splat<X>(max_rejected)), 0),
            splat<X>(ratio) / (splat<X>(ratio) + blend)};
  }

  template <class V>
  struct Blend {
    V ratio, wide_share;

    template <class F>
    ALWAYS_INLINE V operator()(F function, V t) const {
      const V narrow = function(t);
      return narrow + wide_share * (function(ratio * t) - narrow);
    }
  };
  template <class V>
  Blend<V> blended(V wide_share) const {
    return {splat<V>(ratio), wide_share};
  }
};

}  // namespace robust
