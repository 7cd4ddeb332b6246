// The stages of the regressions that need no search. The caller is _estimators/compiled.py.
#pragma once

#include "arguments.hpp"
#include "l1_solver.hpp"
#include "unbounded.hpp"

namespace robust {

inline void orthonormal_change_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Models models(call);
  const Array weights = call.input("weights");
  const Array change = call.output("change");
  call.for_each_member(n_products(models.columns) / 4, [&](int m) {
    const Regression model{models.at(m, {int(models.columns.shape[2])}, false)};
    write_lower(orthonormal(model, model.rows().read(weights[m][0])).change, change[m]);
  });
}

inline void least_absolute_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Models models(call);
  const Array weights = call.input("row_weights");
  const int max_iter = call.integer("max_iter");
  const Array params = call.output("params");
  const Array n_iter = call.output("n_iter");
  const Array converged = call.output("converged");
  call.for_each_member(20 * n_products(models.columns), [&](int m) {
    const Regression model{models.at(m, {int(models.columns.shape[2])})};
    const Optimum end = least_absolute(model, counts_of(model, weights[m]), max_iter);
    model.write(end.params, params[m][0]);
    n_iter.set(m, end.n_iter);
    converged.set(m, end.converged);
  });
}

// `stage(member, model, criterion, params, threshold)` for one candidate and a loss at a fixed
// scale.
template <class F>
void for_each_at_fixed_scale(Call& call, bool for_many_passes, F stage) {
  constexpr double least_over_floor = 100;  // a smaller threshold belongs to an exact fit
  const Models models(call);
  const Criteria criteria(call);
  const Array weights = call.input("row_weights");
  const Array candidate = call.input("candidate");
  const Array thresholds = call.input("thresholds");
  call.for_each_member((for_many_passes ? 5 : 0.25) * n_products(models.columns), [&](int m) {
    const Rows rows = Rows::of(int(models.columns.shape[2]), weights[m]);
    const Regression model{models.at(m, rows, for_many_passes)};
    const auto params = model.read(candidate[m][0]);
    const double threshold = thresholds[m].get();
    if (!(threshold > least_over_floor * model.floor(params))) {
      throw HandBack{};
    }
    stage(m, model, criteria.at(m, model), params, threshold);
  });
}

inline void descend_unbounded_stack(nb::kwargs arguments) {
  Call call(arguments);
  const int max_iter = call.integer("max_iter");
  const Optima optima(call);
  auto stage = [&](int m, const Regression& model, const FixedScale& criterion,
                   Buffer<double> params, double threshold) {
    optima.write(m, 0, model, descend_unbounded(model, criterion, params, threshold, max_iter));
  };
  for_each_at_fixed_scale(call, true, stage);
}

inline void weights_and_total_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Array weights = call.output("weights");
  const Array totals = call.output("total");
  auto stage = [&](int m, const Regression& model, const FixedScale& criterion,
                   Buffer<double> params, double threshold) {
    const Rows& rows = model.rows();
    const auto squares = model.squares(params, rows.buffer());
    const auto own = rows.buffer().fill(doubles{});
    const double total = criterion.reweigh(rows, squares, threshold, own, rows.buffer()).second;
    if (!(total < infinity)) {
      throw HandBack{};
    }
    rows.write(own, weights[m][0], 1);
    totals[m].set(0, total);
  };
  for_each_at_fixed_scale(call, false, stage);
}

// The median of the |r_i| but the k smallest. An exact fit is handed back.
inline void typical_residual_stack(nb::kwargs arguments) {
  Call call(arguments);
  const StandardizedSamples samples(call);
  const Models models(call);
  const Array params = call.input("params");
  const Array typical = call.output("typical");
  call.for_each_member(2 * samples.n_entries(), [&](int m) {
    const Regression model{models.at(m, samples[m].rows, false)};
    const Rows& rows = model.rows();
    const auto own = model.read(params[m][0]);
    const auto sizes = model.table.project(own, rows.buffer(), [](doubles r) { return abs(r); });
    const double middle = (rows.total + model.n_design()) / 2;
    if (middle + 1 > rows.total || !(sum(rows, [&](int i) { return sizes[i]; }) < infinity)) {
      throw HandBack{};
    }
    const auto guess = guess_median(rows, sizes);
    const double low = quantile(rows, sizes, middle - RANK_SLACK, guess);
    const double high = quantile(rows, sizes, middle + RANK_SLACK, {low, guess.spread});
    if (square(low) <= ON_PLANE * model.floor(own)) {
      throw HandBack{};
    }
    typical[m].set(0, low / 2 + high / 2);
  });
}

}  // namespace robust
