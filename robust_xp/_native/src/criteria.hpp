// The objectives, as functions of the squared residuals r_i^2. Python twin: _core/criteria.py.
//
// Each has a threshold T, the square at which a row stops counting: (c s)^2 for an M-scale s, and
// the h-th smallest square for a trimmed sum. Losses are functions of t_i = r_i^2 / T.
#pragma once

#include "loss.hpp"
#include "order.hpp"

namespace robust {

// R is Rows (one candidate) or Lanes (a candidate in each lane).
template <class R>
using Values = Buffer<typename R::V>;
template <class R>
using Value = typename R::Value;

struct Criterion {
  double max_rejected;  // n - h for a trimmed sum, and n b for an M-scale with mean(rho) = b
  int residual_dim;
  Precision precision;

  // The h-th smallest square, given a `guess` at it that may be NaN.
  template <class R>
  Value<R> order_statistic(const R& rows, Values<R> squares, Value<R> guess) const {
    if (any(!(guess > 0))) {
      guess = guess > 0 ? guess : guess_median(rows, squares).value;
    }
    // For a chi-square on p degrees of freedom, Q'(1/2) / Q(1/2) is about 4 / sqrt(p).
    const Value<R> spread = guess * splat<Value<R>>(4 / sqrt(double(residual_dim)));
    return quantile(rows, squares, rows.total - max_rejected - RANK_SLACK, {guess, spread});
  }

  template <class R>
  Precision precision_of(const R&) const {
    return {precision.is_single || std::is_same_v<typename R::V, floats>};
  }
};

// The sum of the h smallest squares, as in LTS and MCD.
struct TrimmedSum : Criterion {
  static constexpr bool trims = true;

  double truncation() const { return TRIMMED_TRUNCATION; }

  template <class R>
  Value<R> threshold(const R& rows, Values<R> squares, Value<R> guess) const {
    return order_statistic(rows, squares, guess);
  }
  template <class R>
  Value<R> update_threshold(const R& rows, Values<R> squares, Value<R> old) const {
    return order_statistic(rows, squares, old);
  }
  template <class R>
  Value<R> refine_threshold(const R&, Values<R>, Value<R> threshold) const {
    return threshold;
  }
  double solve_threshold(const Rows& rows, Values<Rows> squares, double floor, double guess) const {
    return max(floor, order_statistic(rows, squares, guess));
  }

  // sum_i min(r_i^2, T) - (n - h) T.
  template <class R>
  Value<R> score(const R& rows, Values<R> squares, Value<R> threshold) const {
    const auto cap = R::spread(threshold);
    const Value<R> total = sum(rows, [&](int i) { return min(cap, squares[i]); });
    return total - splat<Value<R>>(rejected(rows)) * threshold;
  }

  template <class R>
  Values<R> rough_weights(const R& rows, Values<R> squares, Value<R> threshold,
                          Values<R> out) const {
    const double margin = precision_of(rows).choose(COVER_MARGIN, COVER_MARGIN_IN_FLOAT32);
    const auto bound = R::spread(threshold * splat<Value<R>>(1 + margin));
    return assign(rows, out, [&](int i) { return indicator<typename R::V>(squares[i] <= bound); });
  }

  // 1 for the h smallest squares, where ties go to the first rows.
  Values<Rows> weights(const Rows& rows, Values<Rows> squares, double threshold,
                       Values<Rows> out) const {
    assign(rows, out, [&](int i) { return indicator<doubles>(squares[i] <= threshold); });
    double surplus = rejected(rows) - weight_above(rows, squares, threshold);
    for (int row = rows.n - 1; row >= 0 && surplus > 0; --row) {
      if (Rows::at(squares, row) == threshold) {
        scalars(out)[row] = 1 - min(surplus / rows.weight_of(row), 1.0);
        surplus -= rows.weight_of(row);
      }
    }
    return rows.pad(out, 0);
  }

  template <class R>
  double rejected(const R& rows) const {
    return rows.weights ? max_rejected : std::floor(max_rejected + RANK_SLACK);
  }
};

// sum_i rho(r_i^2 / T) at a given T, as in M and MM estimators.
struct FixedScale : Criterion {
  static constexpr bool trims = false;
  const Loss* loss;

  double update_threshold(const Rows&, Values<Rows>, double old) const { return old; }

  double total(const Rows& rows, Values<Rows> squares, double threshold) const {
    const double gain = 1 / threshold;
    return loss->dispatch([&](const auto& form) {
      return sum(rows, [&](int i) { return form.rho(squares[i] * gain); });
    });
  }

  // Replaces the IRLS `weights` psi(u) / u, and fills in the `curvature` psi'(u). Returns the
  // largest change of a weight, and the `total`.
  Pair<double> reweigh(const Rows& rows, Values<Rows> squares, double threshold,
                       Values<Rows> weights, Values<Rows> curvature) const {
    auto unblended = [](auto function, doubles t) { return function(t); };
    return {reweigh(rows, squares, threshold, weights, curvature, unblended),
            total(rows, squares, threshold)};
  }

  template <class R>
  Values<R> rough_weights(const R& rows, Values<R> squares, Value<R> threshold,
                          Values<R> out) const {
    return rough_weights(rows, squares, threshold, out,
                         [](auto function, auto t) { return function(t); });
  }

 protected:
  // `at(f, t)` is f(t) here. The tau scale passes a mixture of two losses.
  template <class F>
  double reweigh(const Rows& rows, Values<Rows> squares, double threshold, Values<Rows> weights,
                 Values<Rows> curvature, F at) const {
    const double gain = 1 / threshold;
    doubles change{};
    loss->dispatch([&](const auto& form) {
      for (int i = 0, size = rows.size(); i < size; ++i) {
        const doubles t = squares[i] * gain;
        const doubles weight = at([&](doubles t) { return form.weight(t); }, t);
        change = max(abs(weight - weights[i]), change);
        weights[i] = weight;
        curvature[i] = at([&](doubles t) { return form.curvature(t); }, t);
      }
    });
    return max_of_lanes(change);
  }

  // For screening. A loss that is not concave in t, such as Rocke's, gives weight to a narrow band
  // that could hold too few rows for a fit, so t is raised to where rho = 1/2.
  template <class R, class F>
  Values<R> rough_weights(const R& rows, Values<R> squares, Value<R> threshold, Values<R> out,
                          F at) const {
    using V = typename R::V;
    const V gain = R::spread(1 / threshold);
    const V least = splat<V>(loss->is_concave ? 0 : loss->halfway);
    return loss->dispatch([&](const auto& form) {
      auto weight = [&](V t) { return form.weight(max(least, t)); };
      return assign(rows, out, [&](int i) { return at(weight, squares[i] * gain); });
    });
  }
};

// The M-scale of an S-estimator: the T that solves sum_i rho(r_i^2 / T) = max_rejected.
struct MScale : FixedScale {
  double truncation() const { return SMOOTH_TRUNCATION * loss->halfway; }

  template <class R>
  Value<R> threshold(const R& rows, Values<R> squares, Value<R> guess) const {
    const auto halfway = splat<Value<R>>(loss->halfway);
    return order_statistic(rows, squares, guess * halfway) / halfway;
  }
  template <class R>
  Value<R> update_threshold(const R& rows, Values<R> squares, Value<R> old) const {
    if (!loss->is_concave) {
      return solve_threshold(rows, squares, old * splat<Value<R>>(TINY), old);
    }
    return old / clamp(newton_factor(rows, squares, old), LEAST_NEWTON_FACTOR, MOST_NEWTON_FACTOR);
  }
  template <class R>
  Value<R> refine_threshold(const R& rows, Values<R> squares, Value<R> threshold) const {
    return update_threshold(rows, squares, threshold);
  }
  template <class R>
  Value<R> score(const R&, Values<R>, Value<R> threshold) const {
    return threshold;
  }

  // Newton's method, safeguarded by a bracket that is bisected geometrically. An exact fit, in
  // which at most `max_rejected` squares exceed the rounding level `floor`, gets that floor.
  template <class R>
  Value<R> solve_threshold(const R& rows, Values<R> squares, Value<R> floor, Value<R> guess) const {
    using X = Value<R>;
    const X tolerance =
        splat<X>(precision_of(rows).choose(SCALE_TOLERANCE, SCALE_TOLERANCE_IN_FLOAT32));
    const auto is_exact = weight_above(rows, squares, floor) <= splat<X>(max_rejected + RANK_SLACK);
    X threshold = max(guess, floor);
    X low = floor;
    X high = splat<X>(infinity);
    for (int step = 0; step < MAX_SCALE_STEPS; ++step) {
      const X factor = newton_factor(rows, squares, threshold);
      low = factor < 1 ? threshold : low;
      high = factor > 1 ? threshold : high;
      const X newton = threshold / clamp(factor, LEAST_BRACKETED_FACTOR, MOST_BRACKETED_FACTOR);
      threshold = ((newton >= low) & (newton <= high)) ? newton : sqrt(low) * sqrt(high);
      const auto is_moving = abs(factor - 1) > tolerance;
      const auto is_bracket_wide = high > low * (1 + square(tolerance));
      if (!any(is_moving & is_bracket_wide & !is_exact)) {
        break;
      }
    }
    return is_exact ? floor : threshold;
  }

 protected:
  // sum_i rho(t_i) and sum_i t_i rho'(t_i).
  template <class R>
  Pair<Value<R>> loss_sums(const R& rows, Values<R> squares, Value<R> threshold) const {
    const auto gain = R::spread(1 / threshold);
    return loss->dispatch([&](const auto& form) {
      return sums(rows, [&](int i) { return form.rho_and_moment(squares[i] * gain); });
    });
  }

 private:
  // Newton's step in 1 / T divides T by 1 + (max_rejected - sum rho(t)) / sum t rho'(t).
  template <class R>
  Value<R> newton_factor(const R& rows, Values<R> squares, Value<R> threshold) const {
    const auto [total, moment] = loss_sums(rows, squares, threshold);
    return 1 + (splat<Value<R>>(max_rejected) - total) / (moment + splat<Value<R>>(TINY));
  }
};

// The criterion for a sample of the `rows` that has `size` of them.
template <class C>
C on_sample(C criterion, const Rows& rows, int size) {
  if (size < rows.n) {
    criterion.max_rejected *= size / rows.total;
  }
  return criterion;
}

}  // namespace robust
