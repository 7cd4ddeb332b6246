// The stages of inference. The callers are _inference/compiled.py and three files of _checks.
#pragma once

#include "arguments.hpp"
#include "diagnostics.hpp"
#include "levels.hpp"

namespace robust::inference {

// Calls `stage(member, m)` for each member of a FlatFit. It makes about `n_passes` moment matrices.
template <class F>
void for_each_fit(Call& call, double n_passes, F stage) {
  const Array X = call.input("X");
  const Array residuals = call.input("residuals");
  const Array used = call.input("used");
  const Array freq_weights = call.input("freq_weights");
  const Array scale = call.input("scale");
  const bool fit_intercept = call.flag("fit_intercept");
  const double far = call.number("far");
  const double negligible = call.number("negligible");
  const double cycles = n_passes * X.shape[1] * triangle(int(X.shape[2]) + 3) / lanes<doubles>;
  call.for_each_member(cycles, [&](int m) {
    Member member{X[m], fit_intercept, scale.get(m), far, negligible};
    member.load(residuals[m], used[m], freq_weights[m]);
    stage(member, m);
  });
}

inline RefitConstants refit_constants(const Call& call) {
  return {call.number("gross_cutoff"),    call.number("efficient_c"),
          call.number("cutoff_widening"), call.number("least_row_df"),
          call.number("trend_threshold"), call.number("half_pooled"),
          call.integer("refit_steps")};
}

inline AdjustedConstants adjusted_constants(const Call& call) {
  return {call.number("inlier_cutoff"),      call.number("least_mean_slope"),
          call.number("leverage_inflation"), call.number("bread_bias"),
          call.number("most_bread_bias"),    call.number("half_gap"),
          call.number("row_worth"),          call.number("least_weight"),
          call.number("least_df"),           call.number("joint_bias")};
}

// An M equation if a loss's `pieces` are given, and otherwise the terms that Python has evaluated.
struct Equations {
  Criteria criteria;
  Array is_efficient;
  double spread_power;
  Array c, scale_c, initial_residuals;
  Array slope, score, drift, excess, slope_pattern, square_pattern, remaining_score;
  Array factor, centre_factor;

  explicit Equations(Call& call)
      : criteria(call),
        is_efficient(call.input("is_efficient")),
        spread_power(call.number("spread_power")) {
    if (criteria.pieces) {
      c = call.input("c");
      scale_c = call.input("scale_c");
      initial_residuals = call.input("initial_residuals");
      return;
    }
    slope = call.input("slope");
    score = call.input("score");
    drift = call.input("drift");
    excess = call.input("excess");
    slope_pattern = call.input("slope_pattern");
    square_pattern = call.input("square_pattern");
    remaining_score = call.input("remaining_score");
    factor = call.input("factor");
    centre_factor = call.input("centre_factor");
  }

  Equation at(int m, const Refit& refit) const {
    Equation equation = criteria.pieces ? from_loss(m, refit) : from_terms(m, refit.member);
    equation.spread_power = spread_power;
    equation.is_efficient = is_efficient.get(m);
    return equation;
  }

 private:
  // With `scale_c`, drift = psi'(u) u / sum(chi'(v) v) for the initial residuals v.
  Equation from_loss(int m, const Refit& refit) const {
    const Member& member = refit.member;
    Equation equation = m_equation(member, criteria.loss, c.get(m), refit.u);
    if (scale_c) {
      equation.excess = initial_residuals ? member.in_scales(initial_residuals[m]) : refit.u.copy();
      const double unit = 1 / scale_terms(member, criteria.loss, scale_c.get(m), equation.excess);
      equation.drift = member.values([&](int i) { return equation.slope[i] * refit.u[i] * unit; });
    }
    return equation;
  }

  Equation from_terms(int m, const Member& member) const {
    auto read = [&](Array by_row) { return by_row ? member.read(by_row[m]) : Values(); };
    return {read(slope),           read(score),         read(drift),
            read(excess),          read(slope_pattern), read(square_pattern),
            read(remaining_score), factor.get(m),       centre_factor.get(m)};
  }
};

// Calls `use(adjusted, design, member, m)` with each member's default covariance.
template <class F>
void for_each_covariance(Call& call, F use) {
  const RefitConstants of_refit = refit_constants(call);
  const AdjustedConstants constants = adjusted_constants(call);
  const Equations equations(call);
  const Array weights = call.input("weights");
  for_each_fit(call, 30, [&](const Member& member, int m) {
    Design design(member);
    const Refit refit(member, of_refit, design);
    const Adjusted adjusted(refit, equations.at(m, refit), weights[m], design, constants);
    use(adjusted, design, member, m);
  });
}

// size sqrt(d' V d), for each of the `directions` d.
inline void write_stderr(const Matrix& covariance, const Matrix& directions, const Matrix& sizes,
                         double scale, Array out) {
  const Matrix products = directions * covariance;
  for (int i = 0; i < directions.height; ++i) {
    out.set(i, scale * sizes[i] * sqrt(dot(products.row(i), directions.row(i), directions.width)));
  }
}

inline void covariance_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Array centre = call.output("centre");
  const Array spread = call.output("spread");
  const Array transform = call.output("transform");
  const Array covariance = call.output("inner");
  const Array errors = call.output("errors");
  const Array df = call.output("df");
  const Array typical_df = call.output("typical_df");
  auto write = [&](const Adjusted& adjusted, const Design& design, const Member& member, int m) {
    const Matrix sizes{1, member.k};
    const Matrix directions = design.express(identity(member.k), sizes);
    centre[m].assign(design.centre.entries);
    spread[m].assign(design.spread.entries);
    design.transform.write(transform[m]);
    adjusted.covariance.write(covariance[m]);
    write_stderr(adjusted.covariance, directions, sizes, member.scale, errors[m]);
    df[m].assign(adjusted.each_df(directions).entries);
    typical_df.set(m, adjusted.typical_df());
  };
  for_each_covariance(call, write);
}

// Wald's statistic g' inv(D V D') g, for the constraints D and their gaps g.
inline void wald_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Array matrix = call.input("matrix");
  const Array all_gaps = call.input("gaps");
  const Array statistic = call.output("statistic");
  const Array joint_df = call.output("joint_df");
  const Array joint_factor = call.output("joint_factor");
  const Array errors = call.output("errors");
  const Array df = call.output("df");
  auto test = [&](const Adjusted& adjusted, const Design& design, const Member& member, int m) {
    const int q = matrix.size();
    const Matrix constraints{q, member.k};
    for (int i = 0; i < q; ++i) {
      matrix[i].read(constraints.row(i), member.k);
    }
    const Matrix sizes{1, q};
    const Matrix directions = design.express(constraints, sizes);
    write_stderr(adjusted.covariance, directions, sizes, member.scale, errors[m]);
    df[m].assign(adjusted.each_df(directions).entries);

    const Matrix gaps{1, q};
    for (int i = 0; i < q; ++i) {
      gaps[i] = all_gaps[m].get(i) / sizes[i] / member.scale;
    }
    orthonormalize_constraints(directions, gaps, member.X.precision());
    const Matrix precision = adjusted.precision(sandwich(directions, adjusted.covariance));
    const auto [joint, factor] = adjusted.joint_df(directions);
    statistic.set(m, inner(gaps * precision, gaps));
    joint_df.set(m, joint);
    joint_factor.set(m, factor);
  };
  for_each_covariance(call, test);
}

inline void refit_stack(nb::kwargs arguments) {
  Call call(arguments);
  const RefitConstants constants = refit_constants(call);
  const Array u = call.output("u");
  const Array weights = call.output("refit_weights");
  const Array shares = call.output("shares");
  for_each_fit(call, 8, [&](const Member& member, int m) {
    Design design(member);
    const Refit refit(member, constants, design);
    member.fill(refit.shift, [&](int i) { return refit.share(i) * member.used(i); });
    u[m].assign(scalars(refit.u));
    weights[m].assign(scalars(refit.weights));
    shares[m].assign(scalars(refit.shift));
  });
}

inline void reweighted_stack(nb::kwargs arguments) {
  Call call(arguments);
  const double biweight_c = call.number("biweight_c");
  const int n_steps = call.integer("n_steps");
  const Array u = call.output("u");
  for_each_fit(call, 8, [&](const Member& member, int m) {
    u[m].assign(scalars(reweighted_residuals(member, biweight_c, n_steps)));
  });
}

inline void scale_stderr_stack(nb::kwargs arguments) {
  Call call(arguments);
  const double biweight_c = call.number("biweight_c");
  const int n_steps = call.integer("n_steps");
  const Criteria criteria(call);
  const Array scale_c = call.input("scale_c");
  const Array errors = call.output("errors");
  for_each_fit(call, 8, [&](const Member& member, int m) {
    const Values u = reweighted_residuals(member, biweight_c, n_steps);
    errors.set(m, scale_stderr(member, criteria.loss, scale_c.get(m), u));
  });
}

// E / (E + U). With a loss, U is the weighted mean of u^2 over E[w u^2] / E[w] at normal errors,
// which is summed over `nodes` with their `densities`. Otherwise it is 1.
inline void r_squared_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Criteria criteria(call);
  const Array c = call.input("c");
  const Array nodes = call.input("nodes");
  const Array densities = call.input("densities");
  const Array all_weights = call.input("weights");
  const Array fitted = call.input("fitted");
  const double least_weight = call.number("least_weight");
  const Array out = call.output("r_squared");
  auto at_normal = [&](double cutoff) {
    const Rows rows{nodes.size()};
    const Values z = rows.read(nodes);
    const Values masses = rows.read(densities);
    const auto [moment, total] = criteria.loss.dispatch([&](const auto& form) {
      return sums(rows, [&](int i) {
        const doubles mass = masses[i] * form.weight(square(z[i] / cutoff));
        return Pair<doubles>{mass * square(z[i]), mass};
      });
    });
    return moment / total;
  };
  for_each_fit(call, 1, [&](const Member& member, int m) {
    const Values weights = member.read(all_weights[m]);
    member.fill(weights, [&](int i) { return weights[i] > least_weight ? weights[i] : doubles{}; });
    const auto [explained, mean_square] = variance_parts(member, weights, member.read(fitted[m]));
    const double unexplained = criteria.pieces ? mean_square / at_normal(c.get(m)) : 1;
    if (!std::isfinite(explained + unexplained)) {
      throw HandBack{};
    }
    out.set(m, explained / (explained + unexplained));
  });
}

inline void unequal_spread_stack(nb::kwargs arguments) {
  Call call(arguments);
  const RefitConstants constants = refit_constants(call);
  const SpreadLimits limits{call.number("cap"), call.number("least_hidden_share")};
  const double threshold = call.number("threshold");
  const Array flag = call.output("flag");
  const Array coefficient = call.output("coefficient");
  const Array ratio = call.output("ratio");
  for_each_fit(call, 16, [&](const Member& member, int m) {
    Design design(member);
    const WorstSpread worst = worst_spread(Refit(member, constants, design), design, limits);
    flag.set(m, worst.z > threshold);
    coefficient.set(m, worst.coefficient);
    ratio.set(m, sqrt(worst.ratio));
  });
}

// It does the members whose share is 0, and hands back those that may have a split level.
inline void far_share_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Array is_discrete = call.input("is_discrete");
  const double far_size = call.number("far_size");
  const double split_share = call.number("split_share");
  for_each_fit(call, 2, [&](const Member& member, int m) {
    if (!has_no_split_level(member, is_discrete[m], far_size, split_share)) {
      throw HandBack{};
    }
  });
}

inline void votes_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Array X = call.input("X");
  const Array slopes = call.input("slopes");
  const Array u = call.input("u");
  const Array copies = call.input("copies");
  const Array roots = call.input("roots");
  const Array is_discrete = call.input("is_discrete");
  const Array gains = call.output("gains");
  const Array losses = call.output("losses");
  const Array is_close = call.output("is_close");
  const PeakLimits limits{call.number("apart"),       call.number("near"),
                          call.number("least_rows"),  call.number("level_share"),
                          call.number("slope_share"), call.number("valley_end"),
                          call.number("least_part"),  call.input("centres")};
  call.for_each_member(20.0 * X.shape[1] * X.shape[2], [&](int m) {
    const Rows rows = Rows::of(int(X.shape[1]), copies[m]);
    Contest contest(rows, u[m], roots[m], limits);
    contest.gains = gains[m];
    contest.losses = losses[m];
    contest.is_close = is_close[m];
    judge_rivals(contest, rows, X[m], slopes[m], is_discrete[m]);
  });
}

inline void define_stages(nb::module_& module) {
  module.def("adjusted_covariance", covariance_stack);
  module.def("wald", wald_stack);
  module.def("corrected_residuals", refit_stack);
  module.def("reweighted_residuals", reweighted_stack);
  module.def("scale_stderr", scale_stderr_stack);
  module.def("r_squared", r_squared_stack);
  module.def("unequal_spread", unequal_spread_stack);
  module.def("far_share", far_share_stack);
  module.def("votes", votes_stack);
}

}  // namespace robust::inference
