// The arguments that several stages share. Each type holds a stack's, and gives one member's.
// Python passes them in _core/compiled.py and _estimators/compiled.py.
#pragma once

#include "call.hpp"
#include "descent.hpp"
#include "regression.hpp"
#include "scatter.hpp"
#include "standardize.hpp"
#include "subsets.hpp"

namespace robust {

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
        usable(call.input("is_usable")),
        shrinkage(call.input("shrinkage")) {}

  // Hands back a member that has no fit, or whose far rows were shrunk towards the centre.
  Sample operator[](int m) const {
    if (!usable.get(m)) {
      throw HandBack{};
    }
    const Array factors = shrinkage[m];
    const int n_distinct = factors.strides[0] ? factors.size() : 1;  // it may be broadcast
    for (int i = 0; i < n_distinct; ++i) {
      if (factors.get(i) != 1) {
        throw HandBack{};
      }
    }
    return Samples::operator[](m);
  }
};

// n q (q + 1) / 2 for n rows of q coordinates: the multiplications in one moment matrix.
inline double n_products(Array columns) {
  return double(columns.shape[2]) * triangle(int(columns.shape[1]));
}

struct Models {
  Array columns, noise;
  bool is_scatter;

  explicit Models(Call& call)
      : columns(call.input("columns")),
        noise(call.input("noise")),
        is_scatter(call.flag("is_scatter")) {}

  Model at(int m, Rows rows, bool for_many_passes = true) const {
    return {Table(columns[m], rows, for_many_passes), noise[m].values()};
  }
  template <class F>
  void visit(int m, Rows rows, F use) const {
    if (is_scatter) {
      use(Scatter{at(m, rows)});
    } else {
      use(Regression{at(m, rows)});
    }
  }
};

struct Criteria {
  Array max_rejected, pieces;
  Loss loss{};

  explicit Criteria(Call& call)
      : max_rejected(call.input("max_rejected")), pieces(call.input("pieces")) {
    if (!pieces) {
      return;
    }
    loss.is_biweight = call.flag("is_biweight");
    loss.is_concave = call.flag("is_concave");
    loss.is_even = call.flag("is_even");
    loss.halfway = call.number("halfway");
    loss.top_slope = call.number("top_slope");
    loss.define(pieces);
  }

  template <class M>
  FixedScale at(int m, const M& model) const {
    return {{max_rejected ? max_rejected.get(m) : 0, model.residual_dim(), model.precision()},
            &loss};
  }
};

inline Buffer<int> integers(Array matrix) {
  const int width = int(matrix.shape[1]);
  const Buffer<int> values(size_t(matrix.size()) * width);
  for (int i = 0; i < matrix.size(); ++i) {
    matrix[i].read(values.begin() + size_t(i) * width, width);
  }
  return values;
}

inline Draws draws_of(Call& call) {
  const Array subsets = call.input("subsets");
  if (!subsets) {
    return {};
  }
  return {subsets.size(),
          int(subsets.shape[1]),
          call.integer("n_listed"),
          integers(subsets),
          integers(call.input("numbers").transposed()),
          bool(call.input("row_weights"))};
}

struct Optima {
  Array params, squares, threshold, n_iter, converged;

  explicit Optima(Call& call)
      : params(call.output("params")),
        squares(call.output("squares")),
        threshold(call.output("threshold")),
        n_iter(call.output("n_iter")),
        converged(call.output("converged")) {}

  // Candidate `c` of member `m`. A member reports its candidates' largest number of iterations, and
  // has converged if all of them have.
  template <class M>
  void write(int m, int c, const M& model, const Optimum& end) const {
    model.write(end.params, params[m][c]);
    model.rows().write(end.squares, squares[m][c], 0);
    threshold[m].set(c, end.threshold);
    n_iter.set(m, c ? max(n_iter.get(m), double(end.n_iter)) : end.n_iter);
    converged.set(m, end.converged && (!c || converged.get(m)));
  }
};

// What both kinds of solution read and write.
struct Solutions {
  Array transform, params, weights, converged, kept_weights, status;
  int unconverged;

  explicit Solutions(Call& call)
      : transform(call.input("transform")),
        params(call.input("candidate")),
        weights(call.input("given_weights")),
        converged(call.input("converged")),
        kept_weights(call.output("weights")),
        status(call.output("status")),
        unconverged(call.integer("unconverged")) {}

  void write(int m, const Rows& rows) const {
    rows.write(rows.read(weights[m][0]), kept_weights[m], not_a_number);
    status.set(m, !converged || converged.get(m) ? 0 : unconverged);
  }
};

}  // namespace robust
