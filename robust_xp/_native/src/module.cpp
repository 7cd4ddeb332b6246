// The stages that Python calls. Each reads its arguments by name, and fills in its outputs.
//
// This file is compiled once for each instruction set, into a module of that name.
#include "call.hpp"
#include "pursuit.hpp"
#include "regression.hpp"
#include "search.hpp"

namespace robust {
namespace {

// Each of these holds a stack's arguments, and gives those of one member.

struct Samples {
  Array X, y, weights, centre, spread;

  explicit Samples(Call& call)
      : X(call.input("X")),
        y(call.input("y")),
        weights(call.input("row_weights")),
        centre(call.input("centre")),
        spread(call.input("spread")) {}

  double n_entries() const { return double(X.shape[1]) * centre.shape[1]; }
  Sample operator[](int m) const {
    return {X[m], y[m], Rows::of(int(X.shape[1]), weights[m]), centre[m], spread[m]};
  }
};

// The members that an earlier stage has standardised.
struct StandardizedSamples : Samples {
  Array squared_radii, usable, shrinkage;

  explicit StandardizedSamples(Call& call)
      : Samples(call),
        squared_radii(call.input("squared_radii")),
        usable(call.input("usable")),
        shrinkage(call.input("shrinkage")) {}

  // Hands back one that has no fit, or rows that were drawn in.
  Sample operator[](int m) const {
    if (!usable.get(m)) throw HandBack{};
    const Array factors = shrinkage[m];
    for (int i = 0; i < (factors.strides[0] ? factors.size() : 1); ++i)
      if (factors.get(i) != 1) throw HandBack{};
    return Samples::operator[](m);
  }
};

struct Models {
  Array columns, noise;
  bool is_scatter;

  explicit Models(Call& call)
      : columns(call.input("columns")),
        noise(call.input("noise")),
        is_scatter(call.flag("is_scatter")) {}

  double n_products() const { return double(columns.shape[2]) * triangle(int(columns.shape[1])); }
  Model at(int m, Rows rows) const { return {Table(columns[m], rows), noise[m].values()}; }
  template <class F>
  void visit(int m, Rows rows, F use) const {
    is_scatter ? use(Scatter{at(m, rows)}) : use(Regression{at(m, rows)});
  }
};

struct Criteria {
  Array max_rejected, pieces;
  Loss loss{};

  explicit Criteria(Call& call)
      : max_rejected(call.input("max_rejected")), pieces(call.input("pieces")) {
    if (!pieces) return;
    loss.is_biweight = call.flag("is_biweight"), loss.is_concave = call.flag("is_concave");
    loss.is_even = call.flag("is_even");
    loss.halfway = call.number("halfway"), loss.top_slope = call.number("top_slope");
    loss.define(pieces);
  }

  template <class M>
  FixedScale at(int m, const M& model) const {
    return {{max_rejected ? max_rejected.get(m) : 0, model.residual_dim(), model.precision()},
            &loss};
  }
};

Buffer<int> integers(Array matrix) {
  const int width = int(matrix.shape[1]);
  const Buffer<int> values(size_t(matrix.size()) * width);
  for (int i = 0; i < matrix.size(); ++i) matrix[i].read(values.begin() + size_t(i) * width, width);
  return values;
}

Draws draws_of(Call& call) {
  const Array subsets = call.input("subsets");
  if (!subsets) return {};
  return {subsets.size(),    int(subsets.shape[1]),           call.integer("n_listed"),
          integers(subsets), integers(call.input("numbers")), bool(call.input("row_weights"))};
}

struct Optima {
  Array params, squares, threshold, n_iter, converged;

  explicit Optima(Call& call)
      : params(call.output("params")),
        squares(call.output("squares")),
        threshold(call.output("threshold")),
        n_iter(call.output("n_iter")),
        converged(call.output("converged")) {}

  template <class M>
  void write(int m, int c, const M& model, const Optimum& end) const {
    model.write(end.params, params[m][c]);
    model.rows().write(end.squares, squares[m][c], 0);
    threshold[m].set(c, end.threshold);
    n_iter.set(m, c ? max(n_iter.get(m), double(end.n_iter)) : end.n_iter);
    converged.set(m, end.converged && (!c || converged.get(m)));
  }
};

void standardize_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Samples samples(call);
  const Array columns = call.output("columns"), transform = call.output("transform"),
              noise = call.output("noise");
  const Array radii = call.output("squared_radii"), tied_share = call.output("tied_share");
  const Array count = call.output("count"), has_categories = call.output("has_categories");
  call.for_each_member(20 * samples.n_entries(), [&](int m) {
    const Sample sample = samples[m];
    count.set(m, sample.rows.n);
    has_categories.set(
        m, standardize(sample, {columns[m], transform[m], noise[m], radii[m], tied_share[m]}));
  });
}

void search_stack(nb::kwargs arguments) {
  Call call(arguments);
  const StandardizedSamples samples(call);
  const Models models(call);
  const Criteria criteria(call);
  const Draws draws = draws_of(call);
  const Plan plan{call.integer("small"),     call.integer("large"),
                  call.integer("shortlist"), integers(call.input("stages")),
                  call.integer("max_iter"),  call.number("widening")};
  const Array has_categories = call.input("has_categories");
  const Optima optima(call);
  call.for_each_member(1e5 + 50 * models.n_products(), [&](int m) {
    const Sample sample = samples[m];
    models.visit(m, sample.rows, [&](const auto& model) {
      auto search = [&](const auto& criterion) {
        optima.write(
            m, 0, model,
            find_optimum(sample, samples.squared_radii[m], has_categories && has_categories.get(m),
                         model, criterion, draws, plan));
      };
      criteria.pieces ? search(MScale{criteria.at(m, model)})
                      : search(TrimmedSum{criteria.at(m, model)});
    });
  });
}

void descend_stack(nb::kwargs arguments) {
  constexpr double least_over_floor = 100;  // a smaller threshold belongs to an exact fit
  Call call(arguments);
  const Models models(call);
  const Criteria criteria(call);
  const Array weights = call.input("row_weights"), starts = call.input("starts"),
              thresholds = call.input("thresholds");
  const int max_iter = call.integer("max_iter");
  const double tolerance = call.number("tolerance"), step_size = call.number("step_size");
  const Optima optima(call);
  call.for_each_member(5 * starts.shape[1] * models.n_products(), [&](int m) {
    models.visit(m, Rows::of(int(models.columns.shape[2]), weights[m]), [&](const auto& model) {
      for (int c = 0; c < starts.shape[1]; ++c) {
        Scope scope;
        const auto params = model.read(starts[m][c]);
        const Optimum start{params, model.squares(params, model.rows().buffer()),
                            thresholds[m].get(c)};
        if (!(start.threshold > least_over_floor * model.floor(params))) throw HandBack{};
        auto run = [&](const auto& criterion) {
          optima.write(m, c, model,
                       descend(model, criterion, start, max_iter, tolerance, step_size));
        };
        criteria.max_rejected ? run(MScale{criteria.at(m, model)}) : run(criteria.at(m, model));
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
  const Array low = call.input("low"), high = call.input("high"),
              at_normal = call.input("at_normal");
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

void define_constants(nb::dict values) {
#define ROBUST_XP_DEFINE(name) name = nb::cast<double>(values[#name]);
  ROBUST_XP_CONSTANTS(ROBUST_XP_DEFINE)
}

// The instruction sets beyond the baseline that this processor has, from the narrowest.
nb::list extensions() {
  nb::list found;
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return found;
  found.append("avx2");
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    found.append("avx512");
#endif
  return found;
}

}  // namespace
}  // namespace robust

#define ROBUST_XP_MODULE(name, module) NB_MODULE(name, module)

ROBUST_XP_MODULE(MODULE_NAME, module) {
  module.def("define_constants", robust::define_constants);
  module.def("extensions", robust::extensions);
  module.def("standardize", robust::standardize_stack);
  module.def("find_optimum", robust::search_stack);
  module.def("descend", robust::descend_stack);
  module.def("outlyingness", robust::outlyingness_stack);
}
