// Grows a clean half of the rows into all that agree with it.
// Python twin: _subpopulations/growth.py.
#pragma once

#include "arguments.hpp"

namespace robust {

class Growth {
 public:
  explicit Growth(const Call& call)
      : most_refits_(call.integer("most_refits")),
        smooth_steps_(call.integer("smooth_steps")),
        knee_(call.number("knee")),
        no_weight_(call.number("no_weight")),
        least_rest_(call.number("least_rest")),
        largest_log_(call.number("largest_log")),
        least_df_(call.number("least_df")),
        first_order_(call.number("first_order")),
        second_order_(call.number("second_order")),
        half_consistency_(call.number("half_consistency")) {}

  // Overwrites the 0/1 weights `kept`, which start as the clean half. They stay as they are rather
  // than weigh less than `least`.
  void grow(const Scatter& model, Buffer<doubles> kept, Buffer<doubles> allowed,
            double least) const {
    const Rows& rows = model.rows();
    const auto u = ratios(model, kept, rows.buffer());
    const auto weights = rows.buffer();
    assign(rows, u, [&](int i) { return u[i] / half_consistency_; });
    for (int step = 0; step < smooth_steps_; ++step) {
      assign(rows, weights, [&](int i) {
        return u[i] < no_weight_ ? allowed[i] * square(knee_ / at_least(u[i], knee_)) : doubles{};
      });
      ratios(model, weights, u);
    }
    // Keeps the rows with u <= 1, and returns whether that changed any.
    auto reject = [&] {
      assign(rows, weights, [&](int i) { return u[i] <= 1 ? allowed[i] : doubles{}; });
      const auto [total, moved] =
          sums(rows, [&](int i) { return Pair<doubles>{weights[i], abs(weights[i] - kept[i])}; });
      if (!(total >= least - RANK_SLACK)) {
        return false;
      }
      kept.assign(weights);
      return moved > 0;
    };
    reject();
    for (int refit = 0; refit < most_refits_; ++refit) {
      ratios(model, kept, u);
      if (!reject()) {
        break;
      }
    }
  }

 private:
  // The squared cut-off for a new row, from Box's series for the F quantile.
  double cutoff(double count, int dim) const {
    const double df = at_least(count - (dim / 2.0 + 1), least_df_);
    return (count + 1) *
           std::expm1(at_most((first_order_ + second_order_ / (df * df)) / df, largest_log_));
  }

  // u_i: row i's squared distance from the other rows, over the cut-off. With the total weight m
  // and its distance d_i from all, Sherman and Morrison's formula divides by m - w_i (1 + d_i^2).
  Buffer<doubles> ratios(const Scatter& model, Buffer<doubles> weights, Buffer<doubles> out) const {
    Scope scope;
    const auto moments = model.table.moments(weights);
    const double count = moments[0];
    const Buffer<double> params(model.n_params());
    model.from_moments(moments, params);
    model.table.squared_norms(model.shape(params).whitener, 1, model.size(), out);
    const double outside = cutoff(count, model.residual_dim()) / count;
    const double inside = cutoff(count - 1, model.residual_dim()) / count;
    return assign(model.rows(), out, [&](int i) {
      const doubles w = weights[i];
      const doubles rest = at_least(count - w * (1 + at_most(out[i], no_weight_)), least_rest_);
      return out[i] / (rest * ((1 - w) * outside + w * inside));
    });
  }

  const int most_refits_, smooth_steps_;
  const double knee_, no_weight_, least_rest_, largest_log_, least_df_;
  const double first_order_, second_order_, half_consistency_;
};

inline void grown_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Models models(call);
  const Growth growth(call);
  const Array weights = call.input("row_weights");
  const Array start = call.input("start");
  const Array allowed = call.input("allowed");
  const Array least = call.input("least");
  const Array out = call.output("kept");
  call.for_each_member(5 * n_products(models.columns), [&](int m) {
    const Rows rows = Rows::of(int(models.columns.shape[2]), weights[m]);
    const auto kept = rows.read(start[m]);
    growth.grow({models.at(m, rows)}, kept, rows.read(allowed[m]), least.get(m));
    rows.write(kept, out[m], 0);
  });
}

}  // namespace robust
