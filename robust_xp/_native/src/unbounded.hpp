// Descent for a loss that is linear in its tails.
// Python twin: `descend_unbounded` in _estimators/regression/_shared/steps.py.
#pragma once

#include "descent.hpp"
#include "orthonormal.hpp"

namespace robust {

// The model with each y moved so that its residual under `params` is at most `bound` in size.
inline Regression with_clipped_residuals(const Regression& model, Buffer<doubles> residuals,
                                         Buffer<double> params, double bound) {
  const int k = model.n_design();
  const Columns columns(model.size(), model.rows());
  model.table.for_each_block([&](Block block) {
    doubles fitted[Block::n_vectors];
    for (int v = 0; v < block.size; v += unroll) {
      block.combine(params.begin(), k, v).map([](doubles x) { return -x; }).store(fitted + v);
    }
    for (int j = 0; j < k; ++j) {
      std::memcpy(columns[j] + block.first, block[j], size_t(block.size) * vector_bytes);
    }
    for (int v = 0; v < block.size; ++v) {
      const doubles r = residuals[block.first + v];
      const doubles y = block[k][v];
      columns[k][block.first + v] = abs(r) > bound ? fitted[v] + clamp(r, -bound, bound) : y;
    }
  });
  Rows in_order = model.rows();
  in_order.index = {};
  return {{Table(columns.array(), in_order), model.noise}};
}

// One wild y would swamp the sum of the loss, so residuals are clipped at WILD_RESIDUAL c s. That
// changes nothing if they end in the same linear tail. If one does not, the member is handed back.
inline Optimum descend_unbounded(const Regression& model, const FixedScale& criterion,
                                 Buffer<double> params, double threshold, int max_iter) {
  const Rows& rows = model.rows();
  const double bound = WILD_RESIDUAL * sqrt(threshold);
  auto identity = [](doubles r) { return r; };
  const auto first = model.table.project(params, rows.buffer(), identity);
  const auto squares = rows.buffer();
  const bool has_wild =
      sum(rows, [&](int i) { return indicator<doubles>(abs(first[i]) > bound); }) > 0;
  const Regression clipped = has_wild ? with_clipped_residuals(model, first, params, bound) : model;
  const Optimum start{params, clipped.squares(params, squares), threshold};
  const Optimum end = descend(clipped, criterion, start, max_iter, 0, 1);
  if (!has_wild) {
    return end;
  }
  const auto last = clipped.table.project(end.params, rows.buffer(), identity);
  const auto weights = rows.buffer().fill(doubles{});
  const auto curvature = rows.buffer();
  criterion.reweigh(rows, end.squares, end.threshold, weights, curvature);
  for (int i = 0; i < rows.size(); ++i) {
    const doubles outward = first[i] > 0 ? last[i] : -last[i];
    const auto in_tail = (outward > sqrt(end.threshold)) & (curvature[i] == 0);
    if (any((abs(first[i]) > bound) & !in_tail)) {
      throw HandBack{};
    }
  }
  model.squares(end.params, end.squares);
  return end;
}

}  // namespace robust
