// Iteratively reweighted least squares (IRLS) with step control, for one candidate.
// Python twin: _core/descent.py.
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

// A size below 1 damps the IRLS step, 1 is that step, and larger sizes approach Newton's. The size
// is halved after a rejected step, and grows once the weights' largest `change` is small.
inline double next_step_size(double size, bool accepted, double change, double last_change) {
  const bool was_accepted = last_change < infinity;
  if (!accepted) {
    const bool at_saddle = was_accepted && last_change > SADDLE_CHANGE;
    return min(size / 2, at_saddle ? SADDLE_STEP_SIZE : 1.0);
  }
  if (size < 1) {
    return 2 * size;
  }
  if (!(change < NEAR_MINIMUM)) {
    return size;
  }
  const bool closing_in = was_accepted && change < last_change;
  return min(size * (closing_in ? STEP_GROWTH * size : 2.0), MOST_STEP_SIZE);
}

// Iterates until no weight changes by more than `tolerance`; 0 stands for full precision. A step is
// accepted only if it does not raise the objective.
template <class M, class C>
Optimum descend(const M& model, const C& criterion, Optimum at, int max_iter, double tolerance,
                double step_size) {
  Scope scope;
  const Rows& rows = model.rows();
  const double slack = 1 + OBJECTIVE_ROUNDING * model.precision().epsilon();
  if (!tolerance) {
    tolerance = model.precision().choose(TOLERANCE, TOLERANCE_IN_FLOAT32);
  }
  // `spare` holds the curvature until the step is taken, and then the proposal's squares.
  auto squares = at.squares;
  auto spare = rows.buffer();
  const auto weights = rows.buffer().fill(doubles{});
  const Buffer<double> proposal(model.n_params());
  double before = criterion.reweigh(rows, squares, at.threshold, weights, spare).second;
  double last_change = FIRST_CHANGE;
  at.converged = false;
  for (at.n_iter = 0; at.n_iter < max_iter && !at.converged; ++at.n_iter) {
    model.step(at.params, weights, spare, step_size, proposal);
    const double after = criterion.total(rows, model.squares(proposal, spare), at.threshold);
    if (!(before < infinity)) {
      throw HandBack{};
    }
    const bool accepted = after <= before * slack;
    if (accepted) {
      at.params.assign(proposal);
      std::swap(squares, spare);
    }
    at.threshold =
        max(model.floor(at.params), criterion.update_threshold(rows, squares, at.threshold));
    const auto [change, total] = criterion.reweigh(rows, squares, at.threshold, weights, spare);

    // Once only rounding error moves, neither the objective nor the change shrinks.
    const bool stalled = after >= before && (change >= last_change || step_size < LEAST_STEP_SIZE);
    // Rocke's loss can overshoot for ever, by too little for the objective to show.
    const bool circles = step_size < 1 && after * slack >= before && change * change <= tolerance;
    at.converged = (accepted && (change <= tolerance || circles)) || stalled;
    step_size = next_step_size(step_size, accepted, change, last_change);
    before = total;
    last_change = accepted ? change : infinity;
  }
  if (squares.begin() != at.squares.begin()) {
    at.squares.assign(squares);
  }
  return at;
}

}  // namespace robust
