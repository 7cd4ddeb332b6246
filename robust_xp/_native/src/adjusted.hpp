// The default covariance and its degrees of freedom: steps 3 to 7 of docs/default-covariance.md.
// Python twins: _inference/adjusted.py, and ByRow in _inference/freedom.py.
//
// A member is handed back if the rows leave a direction undetermined.
#pragma once

#include "refit.hpp"

namespace robust::inference {

// The constants of the array code, which has their reasons under the same names in upper case.
struct AdjustedConstants {
  double inlier_cutoff, least_mean_slope, leverage_inflation, bread_bias, most_bread_bias;
  double half_gap, row_worth, least_weight, least_df, joint_bias;
};

// The terms of sum(score x) = 0 at the corrected residuals. Python twin: _inference/equations.py.
struct Equation {
  Values slope, score;
  Values drift{}, excess{};                  // the scale's effect, if it has one
  Values slope_pattern{}, square_pattern{};  // if the weights depend on x
  Values remaining_score{};                  // at the fit, if that stops short of the root
  double factor = 1;
  double centre_factor = 1;
  double spread_power = 0;
  bool is_efficient = false;
};

// score = psi(u) and slope = psi'(u).
inline Equation m_equation(const Member& member, const Loss& loss, double c, Values u) {
  const Equation equation{Values(member.width), Values(member.width)};
  loss.dispatch([&](const auto& form) {
    for (int i = 0; i < member.width; ++i) {
      const doubles t = square(u[i] / c);
      equation.slope[i] = form.curvature(t);
      equation.score[i] = form.weight(t) * u[i];
    }
  });
  return equation;
}

// Overwrites u with chi(u) - mean(chi(u)), for the scale's loss chi. Returns sum(chi'(u) u).
inline double scale_terms(const Member& member, const Loss& loss, double c, Values u) {
  doubles moments{};
  loss.dispatch([&](const auto& form) {
    for (int i = 0; i < member.width; ++i) {
      const auto [chi, moment] = form.rho_and_moment(square(u[i] / c));
      u[i] = chi;
      moments += member.counts[i] * moment;
    }
  });
  const double mean = member.sum([&](int i) { return u[i]; }) / member.count;
  member.fill(u, [&](int i) { return u[i] - mean; });
  return 2 * sum_of_lanes(moments);
}

// x^power, for a power that is a multiple of one half.
inline doubles half_integer_power(doubles x, double power) {
  doubles result = power == std::floor(power) ? splat<doubles>(1) : sqrt(x);
  for (int i = 1; i <= power; ++i) {
    result *= x;
  }
  return result;
}

// It takes over the buffers of the fit's and the refit's residuals, and changes the design's basis.
class Adjusted {
 public:
  Matrix covariance{0, 0};

  Adjusted(const Refit& refit, const Equation& equation, Array fit_weights, Design& design,
           const AdjustedConstants& constants)
      : member_(refit.member),
        refit_(refit),
        design_(design),
        constants_(constants),
        worth_(equation.is_efficient ? 1 : constants.row_worth) {
    const double error_variance = member_.sum([&](int i) {
      return refit.weights[i] * square(refit.u[i]);
    }) / member_.sum([&](int i) { return refit.weights[i]; });
    const double slope_variance = pool(equation);
    design.orthonormalize([&](int i) {
      return max(abs(equation.slope[i]) + pooled_slope_[i],
                 square(equation.score[i]) + pooled_square_[i]);
    });
    require_determined(fit_weights);
    pooled_inverse_ = inverted(design.moments([&](int i) { return pooled_slope_[i]; }));
    pooled_meat_ = design.moments([&](int i) { return pooled_square_[i]; });
    leverage_ = design.fitted_variances(pooled_inverse_, member_.u);
    member_.fill(leverage_, [&](int i) { return leverage_[i] * pooled_slope_[i]; });
    own_ = member_.fill(
        refit.u, [&](int i) { return refit.own_share(max(leverage_[i], refit.leverage[i])); });
    squared_shares_ = member_.sum([&](int i) { return square(refit.share(i)); });

    // A redescending psi has negative slopes, so the bread need not be positive definite.
    const Matrix bread_inverse = general_inverse(design.moments(
        [&](int i) { return own_[i] * equation.slope[i] + (1 - own_[i]) * pooled_slope_[i]; }));
    const Matrix outer = sqrt(equation.factor) * bread_inverse;
    for (int j = 0; j < member_.k; ++j) {
      outer(0, j) = sqrt(equation.centre_factor) * bread_inverse(0, j);
    }
    covariance = 1 / (1 + bias(slope_variance)) * sandwich(outer, meat(equation));
    if (equation.remaining_score) {
      auto score = [&](int i) { return equation.remaining_score[i]; };
      const Matrix step = design.total(score) * bread_inverse;
      add_outer(covariance, 1, step, step);
    }
    if (!equation.is_efficient) {
      add_gap(error_variance);
    }
    if (!std::isfinite(trace(covariance))) {
      throw HandBack{};
    }
  }

  // Satterthwaite's degrees of freedom for each row of `directions`.
  Matrix each_df(const Matrix& directions) const {
    const Matrix df{1, directions.height};
    const auto sums = Buffer<ShareSums>::zeros(directions.height);
    design_.multiply(directions * pooled_inverse_, [&](int r, int i, doubles move) {
      add_row(sums[r], i, square(move) * pooled_square_[i]);
    });
    for (int r = 0; r < directions.height; ++r) {
      df[r] = df_of(sums[r]);
    }
    return df;
  }

  // Their harmonic mean over directions drawn uniformly.
  double typical_df() const {
    const ShareSums sums = partial_leverages(pooled_inverse_);
    const double k = member_.k;
    const double extra = sum_of_lanes(sums.own_squares) * (3 / (k + 2) - 1 / k) / k;
    return max(1 / (1 / df_of(sums) + extra / rows_worth()), constants_.least_df);
  }

  // For a joint test of q orthonormal `directions`: the degrees of freedom, and the factor
  // 1 / (1 + b) with b = 4 (q - 1) sum((o h)^2) / (q^2 worth).
  Pair<double> joint_df(const Matrix& directions) const {
    const ShareSums sums = partial_leverages(directions * pooled_inverse_);
    const double q = directions.height;
    const double b = constants_.joint_bias * (q - 1) * sum_of_lanes(sums.own_squares) / (q * q);
    return {df_of(sums), 1 / (1 + b / worth_)};
  }

  // The inverse of a covariance, whose eigenvalues are judged against its trace.
  Matrix precision(const Matrix& a) const {
    return regular_inverse(a, member_.negligible * trace(a));
  }

 private:
  // Over the rows, with their parts v of a variance: v, o v, (o v)^2, and o v p for the shares p.
  struct ShareSums {
    doubles total, own, own_squares, cross;
  };

  Matrix inverted(const Matrix& a) const { return regular_inverse(a, member_.negligible); }
  double rows_worth() const { return worth_ * refit_.total_df / member_.count; }

  // Step 3. Returns mean((slope - a)^2) / mean(a)^2, for the pooled slopes a.
  double pool(const Equation& equation) {
    const Values a = relative_spreads(refit_, design_);
    const Values b(member_.width);
    for (int i = 0; i < member_.width; ++i) {
      const doubles inlier = biweight(member_.u[i], splat<doubles>(constants_.inlier_cutoff));
      a[i] = inlier / half_integer_power(a[i], equation.spread_power);
      b[i] = inlier;
      if (equation.slope_pattern) {
        a[i] *= equation.slope_pattern[i];
        b[i] *= equation.square_pattern[i];
      }
    }
    const double mean_pattern = refit_.mean([&](int i) { return a[i]; });
    const double mean_slope = refit_.mean([&](int i) { return equation.slope[i]; });
    const double slope_unit = at_least(mean_slope / mean_pattern, constants_.least_mean_slope);
    const double square_unit = refit_.mean([&](int i) { return square(equation.score[i]); }) /
                               refit_.mean([&](int i) { return b[i]; });
    pooled_slope_ = member_.fill(a, [&](int i) { return a[i] * slope_unit; });
    pooled_square_ = member_.fill(b, [&](int i) { return b[i] * square_unit; });
    return refit_.mean([&](int i) { return square(equation.slope[i] - a[i]); }) /
           square(mean_pattern * slope_unit);
  }

  // The rows to which the fit gives weight must determine all coefficients.
  void require_determined(Array fit_weights) const {
    Scope scope;
    const Values weights = member_.read(fit_weights);
    const Matrix moments = design_.moments(
        [&](int i) { return weights[i] > constants_.least_weight ? pooled_slope_[i] : doubles{}; });
    if (!is_regular(moments, member_.negligible)) {
      throw HandBack{};
    }
  }

  // M = sum(o s s' + (1 - o) b (1 + 0.8 h^2) z z'), for the scores s = score z - d excess.
  Matrix meat(const Equation& equation) const {
    const Matrix meat = design_.moments([&](int i) {
      const doubles inflation = 1 + constants_.leverage_inflation * square(leverage_[i]);
      return own_[i] * square(equation.score[i]) + (1 - own_[i]) * pooled_square_[i] * inflation;
    });
    if (equation.drift) {
      const Values excess = equation.excess;
      const Matrix d = design_.total([&](int i) { return square(own_[i]) * equation.drift[i]; });
      const Matrix shared =
          design_.total([&](int i) { return own_[i] * equation.score[i] * excess[i]; });
      add_outer(meat, -1, d, shared);
      add_outer(meat, -1, shared, d);
      add_outer(meat, member_.sum([&](int i) { return own_[i] * square(excess[i]); }), d, d);
    }
    // A direction with no residual, such as that of a level with one row, is pooled entirely.
    const Matrix residual = member_.k / trace(pooled_meat_) *
                            design_.moments([&](int i) { return square(equation.score[i]); });
    if (!is_regular(residual, member_.negligible)) {
      const Matrix pooled = design_.moments([&](int i) { return own_[i] * pooled_square_[i]; });
      add_multiple(meat, 1, sandwich(null_space(residual, member_.negligible), pooled));
    }
    return meat;
  }

  // Step 5: min(8 worth^2 (sum((o h)^2) / k + 1 / n) slope_variance, 0.5).
  double bias(double slope_variance) const {
    const double squares = member_.sum([&](int i) { return square(own_[i] * leverage_[i]); });
    const double variance = (squares / member_.k + 1 / member_.count) * slope_variance;
    return at_most(constants_.bread_bias * square(worth_) * variance, constants_.most_bread_bias);
  }

  // Step 6: V += max(1 - e / q, 0) d d' H^2 / (H^2 + 0.06^2), for the gap d to the refit.
  void add_gap(double error_variance) const {
    const Values weights = refit_.weights;
    const Matrix efficient = inverted(design_.moments([&](int i) { return weights[i]; }));
    const Matrix gap =
        design_.total([&](int i) { return weights[i] * refit_.shift[i]; }) * efficient;
    const Matrix inverse_covariance = precision(covariance);
    const double expected =
        at_least(member_.k - error_variance * inner(inverse_covariance, efficient), 0);
    const double length = inner(gap * inverse_covariance, gap);
    const double multiple = per_size(at_least(length - expected, 0), length);
    doubles shifts{};
    doubles leverages{};
    design_.multiply(gap, [&](int, int i, doubles shift) {
      const doubles weight = member_.counts[i] * pooled_slope_[i] * square(shift);
      shifts += weight;
      leverages += weight * leverage_[i];
    });
    const double mean_leverage = per_size(sum_of_lanes(leverages), sum_of_lanes(shifts));
    const double fade = 1 - 1 / (1 + square(mean_leverage / constants_.half_gap));
    add_outer(covariance, fade * multiple, gap, gap);
  }

  ALWAYS_INLINE void add_row(ShareSums& sums, int i, doubles variance) const {
    const doubles own = own_[i] * variance;
    const doubles counted = member_.counts[i] * own;
    sums.total += member_.counts[i] * variance;
    sums.own += counted;
    sums.own_squares += counted * own;
    sums.cross += counted * refit_.share(i);
  }

  // Step 7: worth (1 - k / n) / sum(S^2), where S = o L + (1 - sum(o L)) p and L = v / sum(v).
  double df_of(const ShareSums& sums) const {
    const double total = sum_of_lanes(sums.total);
    const double unit = total > 0 ? 1 / total : 1;
    const double rest = 1 - sum_of_lanes(sums.own) * unit;
    const double squares = sum_of_lanes(sums.own_squares) * square(unit) +
                           2 * rest * sum_of_lanes(sums.cross) * unit +
                           square(rest) * squared_shares_;
    return at_least(rows_worth() / squares, constants_.least_df);
  }

  // The sums for the leverages of the rows sqrt(b) A z.
  ShareSums partial_leverages(const Matrix& a) const {
    Scope scope;
    const Matrix form = sandwich(transposed(a), precision(sandwich(a, pooled_meat_)));
    const Values variances = design_.fitted_variances(form, Values(member_.width));
    ShareSums sums{};
    for (int i = 0; i < member_.width; ++i) {
      add_row(sums, i, variances[i] * pooled_square_[i]);
    }
    return sums;
  }

  const Member& member_;
  const Refit& refit_;
  const Design& design_;
  const AdjustedConstants& constants_;
  double worth_;  // the degrees of freedom of one row
  double squared_shares_ = 0;
  Values pooled_slope_, pooled_square_, leverage_, own_;
  Matrix pooled_inverse_{0, 0};
  Matrix pooled_meat_{0, 0};
};

// Makes the rows of `directions` orthonormal by Gram-Schmidt, twice, and changes the `gaps` along
// them to match. Python twin: `wald_test` in _inference/wald.py.
inline void orthonormalize_constraints(const Matrix& directions, const Matrix& gaps,
                                       Precision precision) {
  const int k = directions.width;
  for (int i = 0; i < directions.height; ++i) {
    double* row = directions.row(i);
    const double before = dot(row, row, k);
    for (int pass = 0; pass < 2; ++pass) {
      for (int j = 0; j < i; ++j) {
        const double along = dot(row, directions.row(j), k);
        add_multiple(row, -along, directions.row(j), k);
        gaps[i] -= along * gaps[j];
      }
    }
    const double length = sqrt(dot(row, row, k));
    if (!(square(length) > precision.epsilon() * before)) {
      throw HandBack{};
    }
    for (int j = 0; j < k; ++j) {
      row[j] /= length;
    }
    gaps[i] /= length;
  }
}

}  // namespace robust::inference
