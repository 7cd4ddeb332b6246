// The efficient refit, its corrected residuals, and the trend in their spread: steps 1 and 2 of
// docs/default-covariance.md. Python twins: _inference/corrected_residuals.py and spread.py.
#pragma once

#include "design.hpp"
#include "loss.hpp"

namespace robust::inference {

// The constants of the array code, which has their reasons under the same names in upper case.
struct RefitConstants {
  double gross_cutoff, efficient_c, cutoff_widening, least_row_df, trend_threshold, half_pooled;
  int refit_steps;
};

// The biweight's weight at u for the cut-off c.
inline doubles biweight(doubles u, doubles c) { return Biweight{}.weight(square(u / c)); }

// One step of weighted least squares: adds the fitted values of `residual` to `fitted`, and
// returns inv(sum(weight z z')).
template <class F>
Matrix add_least_squares(const Member& member, const Design& design, Values weights, F residual,
                         Values fitted) {
  const Matrix moments = design.moments([&](int i) { return weights[i]; });
  const Matrix inverted = pseudo_inverse(moments, member.negligible);
  const Matrix gradient = design.total([&](int i) { return weights[i] * residual(i); });
  design.multiply(gradient * inverted, [&](int, int i, doubles change) { fitted[i] += change; });
  return inverted;
}

// It leaves `design` orthonormal on the included rows.
struct Refit {
  const Member& member;
  const RefitConstants& constants;
  Values u, shift, weights, leverage;
  double total_df;  // sum(1 - h)

  Refit(const Member& fit, const RefitConstants& given, Design& design)
      : member(fit), constants(given) {
    design.orthonormalize([&](int i) { return included(i); });
    u = Values(member.width);
    shift = Values::zeros(member.width);
    weights = Values(member.width);
    leverage = design.squared_lengths(Values(member.width));  // unweighted, until the last step
    auto residual = [&](int i) { return (member.u[i] - shift[i]) * included(i); };
    for (int step = 1; step <= constants.refit_steps; ++step) {
      Scope scope;
      member.fill(weights, [&](int i) {
        const doubles c = constants.efficient_c * (1 + constants.cutoff_widening * leverage[i]);
        return biweight(residual(i), c) * included(i);
      });
      const Matrix inverted = add_least_squares(member, design, weights, residual, shift);
      if (step == constants.refit_steps) {
        design.fitted_variances(inverted, leverage);
      }
    }
    if (member.fit_intercept) {
      const double mean = member.sum([&](int i) { return weights[i] * shift[i]; }) /
                          member.sum([&](int i) { return weights[i]; });
      member.fill(shift, [&](int i) { return shift[i] - included(i) * mean; });
    }
    member.fill(leverage, [&](int i) { return clamp(weights[i] * leverage[i], 0, 1); });
    member.fill(u, [&](int i) { return (member.u[i] - shift[i]) / sqrt(row_df(i)); });
    total_df = member.sum([&](int i) { return row_df(i); });
    if (!std::isfinite(member.sum([&](int i) { return u[i]; }))) {
      throw HandBack{};
    }
  }

  doubles included(int i) const {
    return abs(member.u[i]) < constants.gross_cutoff ? member.used(i) : doubles{};
  }
  doubles row_df(int i) const { return at_least(1 - leverage[i], constants.least_row_df); }
  // A row's weight in a pooled mean.
  doubles share(int i) const { return row_df(i) * (1 / total_df); }
  template <class F>
  double mean(F term) const {
    return member.sum([&](int i) { return row_df(i) * term(i); }) / total_df;
  }
  // o = 1 / (1 + (h / 0.11)^2).
  doubles own_share(doubles h) const { return 1 / (1 + square(h * (1 / constants.half_pooled))); }
};

// Glejser's regression gives the trend t with the z-score z. The spread is 1 + t (1 - (2 / z)^2)
// where z > 2, and 1 elsewhere.
inline Values relative_spreads(const Refit& refit, const Design& design) {
  const Member& member = refit.member;
  const Values spreads(member.width);
  Scope scope;
  const Values weights = design.squared_lengths(Values(member.width));
  const double per_mean_leverage = member.count / member.k;
  member.fill(weights,
              [&](int i) { return refit.included(i) / (1 + weights[i] * per_mean_leverage); });
  auto weight = [&](int i) { return weights[i]; };
  const double total = member.sum(weight);
  const double mean_size = member.sum([&](int i) { return weights[i] * abs(refit.u[i]); }) / total;
  if (!(mean_size > 0)) {
    throw HandBack{};
  }
  auto excess = [&](int i) { return abs(refit.u[i]) * (1 / mean_size) - 1; };
  const double variance = member.sum([&](int i) { return weights[i] * square(excess(i)); }) / total;

  const Matrix sums = design.total(weight);
  design.translate(-1 / total, sums);
  const Matrix moments = design.moments(weight);
  if (member.fit_intercept) {
    moments(0, 0) = 1;  // centring has made that column 0
  }
  const Matrix inverted = pseudo_inverse(moments, member.negligible);
  const Matrix slopes = design.total([&](int i) { return weights[i] * excess(i); }) * inverted;
  const Matrix meat = design.moments([&](int i) { return square(weights[i]); });
  design.fitted_variances(sandwich(inverted, meat), spreads);
  const double penalty = square(refit.constants.trend_threshold) * variance;
  design.multiply(slopes, [&](int, int i, doubles trend) {
    spreads[i] = trend > 0 ? 1 + at_least(trend - penalty * spreads[i] / trend, 0) : 1 + doubles{};
  });
  design.translate(1 / total, sums);
  return spreads;
}

// u sqrt(n / (n - k)) after reweighting steps with the biweight at `c`. Python twin: `refitted`
// in _inference/equations.py.
inline Values reweighted_residuals(const Member& member, double c, int n_steps) {
  const Values shift = Values::zeros(member.width);
  Scope scope;
  auto residual = [&](int i) { return member.u[i] - shift[i]; };
  auto weight = [&](int i) { return biweight(residual(i), splat<doubles>(c)); };
  const Values weights = member.values(weight);
  Design design(member);
  design.orthonormalize([&](int i) { return weights[i]; });
  for (int step = 0; step < n_steps; ++step) {
    add_least_squares(member, design, member.fill(weights, weight), residual, shift);
  }
  const double factor = sqrt(member.count / (member.count - member.k));
  return member.fill(shift, [&](int i) { return residual(i) * factor; });
}

}  // namespace robust::inference
