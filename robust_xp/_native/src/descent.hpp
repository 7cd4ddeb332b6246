// The reweighting loop, for one candidate; see _core/descent.py.
#pragma once

#include "criteria.hpp"
#include "model.hpp"

namespace robust {

// An iteration overwrites the `params` and `squares` that it is given.
struct Optimum {
  Buffer<double> params;
  Buffer<doubles> squares;
  double threshold;
  int n_iter = 0;
  bool converged = false;
};

// Iterates until no weight changes by more than `tolerance`; 0 stands for full precision.
template <class M, class C>
Optimum descend(const M& model, const C& criterion, Optimum at, int max_iter, double tolerance,
                double step_size) {
  Scope scope;
  const Rows& rows = model.rows();
  const double slack = 1 + OBJECTIVE_ROUNDING * model.precision().epsilon();
  if (!tolerance) tolerance = model.precision().choose(TOLERANCE, TOLERANCE_IN_FLOAT32);
  // A step uses up the curvature, and then the proposal's squares take its place.
  auto squares = at.squares, spare = rows.buffer();
  const auto weights = rows.buffer().fill(doubles{});
  const Buffer<double> proposal(model.n_params());
  double before = criterion.reweigh(rows, squares, at.threshold, weights, spare).second;
  double last_change = infinity;
  for (at.n_iter = 0, at.converged = false; at.n_iter < max_iter && !at.converged; ++at.n_iter) {
    model.step(at.params, weights, spare, step_size, proposal);
    const double after = criterion.total(rows, model.squares(proposal, spare), at.threshold);
    if (!(before < infinity)) throw HandBack{};
    const bool accepted = after <= before * slack;
    if (accepted) at.params.assign(proposal), std::swap(squares, spare);
    at.threshold =
        max(model.floor(at.params), criterion.update_threshold(rows, squares, at.threshold));
    const auto [change, total] = criterion.reweigh(rows, squares, at.threshold, weights, spare);

    const bool stalled = after >= before && (change >= last_change || step_size < LEAST_STEP_SIZE);
    at.converged = (accepted && change <= tolerance) || stalled;
    before = total, last_change = accepted ? change : infinity;
    if (!accepted)
      step_size = min(step_size / 2, 1.0);
    else if (step_size < 1)
      step_size *= 2;
    else if (change < NEAR_MINIMUM)
      step_size = min(STEP_GROWTH * square(step_size), MOST_STEP_SIZE);
  }
  if (squares.begin() != at.squares.begin()) at.squares.assign(squares);
  return at;
}

}  // namespace robust
