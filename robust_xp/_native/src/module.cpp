// The stages that Python calls. Each reads its arguments by name, and fills in its outputs.
// The callers are compiled.py in _core, _estimators and _projection, and two screens in _checks.
//
// This file is compiled once for each instruction set, into a module of that name.
#include "alarm.hpp"
#include "arguments.hpp"
#include "growth.hpp"
#include "inference.hpp"
#include "processor.hpp"
#include "pursuit.hpp"
#include "quantile.hpp"
#include "regression_stages.hpp"
#include "scales.hpp"
#include "search.hpp"
#include "solutions.hpp"
#include "splits.hpp"
#include "steps.hpp"
#include "tau.hpp"

namespace robust {
namespace {

void standardize_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Samples samples(call);
  const Array columns = call.output("columns");
  const Array transform = call.output("transform");
  const Array noise = call.output("noise");
  const Array radii = call.output("squared_radii");
  const Array tied_share = call.output("tied_share");
  const Array count = call.output("count");
  const Array has_categories = call.output("has_categories");
  call.for_each_member(20 * samples.n_entries(), [&](int m) {
    const Sample sample = samples[m];
    count.set(m, sample.rows.n);
    const Standardized out{columns[m], transform[m], noise[m], radii[m], tied_share[m]};
    has_categories.set(m, standardize(sample, out));
  });
}

// The criterion is a tau scale if `ratio` is not 0, an M-scale if a loss's `pieces` are given, and
// otherwise the h-th smallest square if `is_quantile`, or a trimmed sum.
void search_stack(nb::kwargs arguments) {
  Call call(arguments);
  const StandardizedSamples samples(call);
  const Models models(call);
  const Criteria criteria(call);
  const Draws draws = draws_of(call);
  const Plan plan{call.integer("small"),     call.integer("large"),
                  call.integer("shortlist"), integers(call.input("rounds")),
                  call.integer("max_iter"),  call.number("widening")};
  const Array has_categories = call.input("has_categories");
  const double ratio = call.number("ratio");
  const bool is_quantile = call.flag("is_quantile");
  const double handicap = call.number("handicap");
  const Array disagreement = call.output("disagreement");
  const Optima optima(call);
  call.for_each_member(1e5 + 50 * n_products(models.columns), [&](int m) {
    const Sample sample = samples[m];
    models.visit(m, sample.rows, [&](const auto& model) {
      auto search = [&](const auto& criterion) {
        const bool is_categorical = has_categories && has_categories.get(m);
        const Found found = find_optimum(sample, samples.squared_radii[m], is_categorical, model,
                                         criterion, draws, plan);
        optima.write(m, 0, model, found.optimum);
        disagreement.set(m, found.disagreement);
      };
      if constexpr (std::decay_t<decltype(model)>::is_linear) {
        if (ratio) {
          return search(TauScale{{criteria.at(m, model)}, ratio});
        }
      }
      if (criteria.pieces) {
        search(MScale{criteria.at(m, model)});
      } else if (is_quantile) {
        search(Quantile{{criteria.at(m, model)}, handicap});
      } else {
        search(TrimmedSum{criteria.at(m, model)});
      }
    });
  });
}

// The criterion is an M-scale if `max_rejected` is given, and otherwise a loss at a fixed scale.
void descend_stack(nb::kwargs arguments) {
  constexpr double least_over_floor = 100;  // a smaller threshold belongs to an exact fit
  Call call(arguments);
  const Models models(call);
  const Criteria criteria(call);
  const Array weights = call.input("row_weights");
  const Array starts = call.input("starts");
  const Array thresholds = call.input("thresholds");
  const int max_iter = call.integer("max_iter");
  const double tolerance = call.number("tolerance");
  const double step_size = call.number("step_size");
  const Optima optima(call);
  call.for_each_member(5 * starts.shape[1] * n_products(models.columns), [&](int m) {
    models.visit(m, Rows::of(int(models.columns.shape[2]), weights[m]), [&](const auto& model) {
      for (int c = 0; c < starts.shape[1]; ++c) {
        Scope scope;
        const auto params = model.read(starts[m][c]);
        const Optimum start{params, model.squares(params, model.rows().buffer()),
                            thresholds[m].get(c)};
        if (!(start.threshold > least_over_floor * model.floor(params))) {
          throw HandBack{};
        }
        auto run = [&](const auto& criterion) {
          optima.write(m, c, model,
                       descend(model, criterion, start, max_iter, tolerance, step_size));
        };
        if (criteria.max_rejected) {
          run(MScale{criteria.at(m, model)});
        } else {
          run(criteria.at(m, model));
        }
      }
    });
  });
}

void outlyingness_stack(nb::kwargs arguments) {
  Call call(arguments);
  const StandardizedSamples samples(call);
  const Models models(call);
  const Draws draws = draws_of(call);
  const Array directions = call.input("directions");
  const Array low = call.input("low");
  const Array high = call.input("high");
  const Array at_normal = call.input("at_normal");
  const int pursuit_rows = call.integer("pursuit_rows");
  const double cutoff = call.number("cutoff");
  const Array out = call.output("values");
  call.for_each_member(1e3 * samples.n_entries(), [&](int m) {
    const Sample sample = samples[m];
    const Scatter model{models.at(m, sample.rows)};
    const Projector projector(model, {low.get(m), high.get(m), at_normal.get(m)});
    const auto values = directions ? projector.along(directions[m])
                                   : projector.along_normals(member_subsets(draws, sample.rows));
    if (pursuit_rows) {
      const Scatter sampled =
          on_rows(model, row_samples<1>(sample.rows, samples.squared_radii[m], {pursuit_rows})[0]);
      add_pursuit(sample.rows, values, projector.along(cluster_directions(sample, sampled)),
                  cutoff);
    }
    sample.rows.write(values, out[m], 0);
  });
}

void moments_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Array columns = call.input("columns");
  const Array weights = call.input("weights");
  const Array moments = call.output("moments");
  call.for_each_member(weights.shape[1] * n_products(columns) / 4, [&](int m) {
    const Table table(columns[m], {int(weights.shape[2])}, weights.shape[1] > 1);
    for (int c = 0; c < weights.shape[1]; ++c) {
      Scope scope;
      write_symmetric(table.moments(table.rows.read(weights[m][c])), moments[m][c]);
    }
  });
}

// `stage(model, params, member, candidate)` for each candidate in the argument `params`.
template <class M, class F>
void for_each_candidate(Call& call, Array weights, double cycles_per_product, F stage) {
  const Models models(call);
  const Array params = call.input("params");
  const int count = int(params.shape[1]);
  call.for_each_member(count * n_products(models.columns) * cycles_per_product, [&](int m) {
    const M model{models.at(m, Rows::of(int(models.columns.shape[2]), weights[m]),
                            count > 1 && cycles_per_product)};
    for (int c = 0; c < count; ++c) {
      Scope scope;
      stage(model, model.read(params[m][c]), m, c);
    }
  });
}

void shape_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Array whitener = call.output("whitener");
  const Array volume = call.output("volume");
  for_each_candidate<Scatter>(call, {}, 0, [&](const Scatter& model, auto params, int m, int c) {
    const auto shape = model.shape(params);
    volume[m].set(c, shape.volume);
    for (int i = 1; i < model.size(); ++i) {
      for (int j = 0; j < model.size(); ++j) {
        whitener[m][c][i - 1].set(j, j <= i ? shape.whitener[triangle(i) + j] : 0);
      }
    }
  });
}

void squares_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Array squares = call.output("squares");
  for_each_candidate<Scatter>(call, {}, 0.25, [&](const Scatter& model, auto params, int m, int c) {
    model.rows().write(model.squares(params, model.rows().buffer()), squares[m][c], 0);
  });
}

void step_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Array weights = call.input("weights");
  const Array curvature = call.input("curvature");
  const Array step_size = call.input("step_size");
  const Array moved = call.output("moved");
  auto step = [&](const Regression& model, auto params, int m, int c) {
    const Rows& rows = model.rows();
    const auto own_curvature = curvature ? rows.read(curvature[m][c]) : Buffer<doubles>();
    model.step(params, rows.read(weights[m][c]), own_curvature, step_size[m].get(c), params);
    model.write(params, moved[m][c]);
  };
  for_each_candidate<Regression>(call, call.input("row_weights"), 0.25, step);
}

void regression_solution_stack(nb::kwargs arguments) {
  Call call(arguments);
  const StandardizedSamples samples(call);
  const Models models(call);
  const Solutions solutions(call);
  const Array exact = call.input("exact");
  const Array has_categories = call.input("has_categories");
  const Array given_scale = call.input("given_scale");
  const Array given_objective = call.input("given_objective");
  const Array params = call.output("params");
  const Array residuals = call.output("residuals");
  const Array fitted = call.output("fitted");
  const Array scale = call.output("scale");
  const Array objective = call.output("objective");
  call.for_each_member(2 * samples.n_entries(), [&](int m) {
    const Sample sample = samples[m];
    if (exact[m].get()) {
      throw HandBack{};
    }
    if (has_categories.get(m) && may_be_singular({models.at(m, sample.rows, false)},
                                                 sample.rows.read(solutions.weights[m][0]))) {
      throw HandBack{};
    }
    const double unit =
        solve_regression(sample, lower_triangle(solutions.transform[m]),
                         solutions.params[m][0].values(), {params[m], residuals[m], fitted[m]});
    set_finite(scale, m, given_scale[m].get() * unit);
    set_finite(objective, m, given_objective[m].get());
    solutions.write(m, sample.rows);
  });
}

void scatter_solution_stack(nb::kwargs arguments) {
  Call call(arguments);
  const StandardizedSamples samples(call);
  const Models models(call);
  const Solutions solutions(call);
  const Array factor = call.input("factor");
  const Array location = call.output("location");
  const Array covariance = call.output("covariance");
  const Array whitener = call.output("whitener");
  const Array distances = call.output("distances");
  const Array objective = call.output("objective");
  call.for_each_member(n_products(models.columns) / 2, [&](int m) {
    const Sample sample = samples[m];
    const Scatter model{models.at(m, sample.rows, false)};
    objective.set(m, solve_scatter(sample, model, lower_triangle(solutions.transform[m]),
                                   model.read(solutions.params[m][0]), factor[m].get(),
                                   {location[m], covariance[m], whitener[m], distances[m]}));
    solutions.write(m, sample.rows);
  });
}

void scatter_alarm_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Array X = call.input("X");
  const Array distances = call.input("distances");
  const Array location = call.input("location");
  const Array covariance = call.input("covariance");
  const Array whitener = call.input("whitener");
  const Array alarms = call.output("alarms");
  const suspect::Limits limits{call.number("squared_limit"),      call.number("two_groups"),
                               call.number("two_groups_if_many"), call.number("two_groups_noise"),
                               call.number("few_kept"),           call.number("least_square"),
                               call.number("rows_per_shell_row"), call.number("more_rows"),
                               call.input("squared_radii")};
  call.for_each_member(10.0 * X.shape[1] * X.shape[2], [&](int m) {
    alarms.set(
        m, suspect::alarm_of(X[m], distances[m], location[m], covariance[m], whitener[m], limits));
  });
}

void step_scores_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Array X = call.input("X");
  const Array residuals = call.input("residuals");
  const Array scale = call.input("scale");
  const Array copies = call.input("copies");
  const Array scores = call.output("scores");
  const suspect::StepLimits limits{
      call.number("kept"),        call.number("cut"),           call.number("least_f"),
      call.number("least_share"), call.number("least_rows"),    call.number("ridge"),
      call.integer("n_starts"),   call.integer("n_skew_steps"), call.integer("n_split_steps")};
  call.for_each_member(50.0 * X.shape[1] * X.shape[2], [&](int m) {
    scores.set(m, suspect::step_score(X[m], residuals[m], scale.get(m), copies[m], limits));
  });
}

void define_constants(nb::dict values) {
#define ROBUST_XP_DEFINE(name) name = nb::cast<double>(values[#name]);
  ROBUST_XP_CONSTANTS(ROBUST_XP_DEFINE)
}

// The instruction sets beyond the baseline that this processor has, from the narrowest.
nb::list extensions() {
  nb::list found;
  const Processor processor = this_processor();
  if (processor.has_avx2) {
    found.append("avx2");
  }
  if (processor.has_avx512) {
    found.append("avx512");
  }
  return found;
}

}  // namespace
}  // namespace robust

#define ROBUST_XP_MODULE(name, module) NB_MODULE(name, module)

ROBUST_XP_MODULE(MODULE_NAME, module) {
  // A daemon thread that is in a stage at exit still holds its function, which is no leak.
  nanobind::set_leak_warnings(false);
  module.def("define_constants", robust::define_constants);
  module.def("extensions", robust::extensions);
  module.def("standardize", robust::standardize_stack);
  module.def("find_optimum", robust::search_stack);
  module.def("descend", robust::descend_stack);
  module.def("descend_unbounded", robust::descend_unbounded_stack);
  module.def("least_absolute", robust::least_absolute_stack);
  module.def("orthonormal_change", robust::orthonormal_change_stack);
  module.def("typical_residual", robust::typical_residual_stack);
  module.def("weights_and_total", robust::weights_and_total_stack);
  module.def("shape", robust::shape_stack);
  module.def("squares", robust::squares_stack);
  module.def("step", robust::step_stack);
  module.def("moments", robust::moments_stack);
  module.def("regression_solution", robust::regression_solution_stack);
  module.def("scatter_solution", robust::scatter_solution_stack);
  module.def("scatter_alarm", robust::scatter_alarm_stack);
  module.def("step_scores", robust::step_scores_stack);
  module.def("tau_scales", robust::tau_scales_stack);
  module.def("grown", robust::grown_stack);
  module.def("best_split", robust::best_split_stack);
  module.def("outlyingness", robust::outlyingness_stack);
  robust::inference::define_stages(module);
}
