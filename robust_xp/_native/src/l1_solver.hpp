// The least sum of absolute residuals, by the Frisch-Newton interior-point method with Mehrotra's
// corrector. Python twin: _estimators/regression/_shared/l1_solver.py.
//
// Row i counts c_i times. Its residual is r = a - b (above, below), and its sign is relaxed to
// u - l (upper, lower), with u + l = 1. Newton's step towards a l = l f_a and b u = u f_b is
//   step = (X' C W X)^-1 X' C (W p + (u - l) / 2),  where w = u l / (a u + b l), p = r - f_a + f_b,
//   du = -dl = w (p - x' step),  da = f_a - a + a du / l,  db = f_b - b - b du / u.
#pragma once

#include "descent.hpp"
#include "orthonormal.hpp"

namespace robust {

class InteriorPoint {
 public:
  // The design must be orthonormal. `params` are the least-squares fit, and are overwritten.
  InteriorPoint(const Regression& model, Buffer<doubles> counts, Buffer<double> params)
      : model_(model), counts_(counts), params_(params) {
    const Rows& rows = model.rows();
    total_ = sum(rows, [&](int i) { return counts_[i]; });
    model.table.project(params_, residuals_, [](doubles r) { return r; });
    const double margin =
        sum(rows, [&](int i) { return counts_[i] * abs(residuals_[i]); }) / total_ +
        sqrt(model.floor(params_));
    for (int i = 0; i < rows.size(); ++i) {
      above_[i] = at_least(residuals_[i], 0) + margin;
      below_[i] = at_least(-residuals_[i], 0) + margin;
      upper_[i] = splat<doubles>(0.5);
      lower_[i] = splat<doubles>(0.5);
    }
    size_ = sum(rows, [&](int i) { return counts_[i] * (above_[i] + below_[i]); }) / total_;
    gap_ = size_ / 4;
  }

  // Takes one step, and returns whether the duality gap is below rounding error.
  bool advance() {
    Scope scope;
    const int k = model_.n_design();
    const auto system = newton_system();
    const Buffer<double> step(k);
    std::copy_n(&system[triangle(k)], k, step.begin());
    solve(system.copy(), step.begin(), k);
    const double shrinkage = affine_gap(step) / gap_;
    corrector_gradient(gap_ * shrinkage * square(shrinkage), step);
    solve(system, step.begin(), k);
    move(step);
    return !(gap_ > sqrt(model_.floor(params_)) / GAP_BELOW_NOISE);
  }

 private:
  // What a pass over the rows collects: two sums, or two maxima, or both.
  struct Totals {
    doubles first{}, second{};
    doubles primal{}, dual{};  // the largest shares by which a step shrinks a or b, and u or l
  };

  // `visit(block)` gives each block's totals. They are joined in a fixed order.
  template <class F>
  Totals over_blocks(F visit) const {
    model_.table.for_each_block([&](Block block) { totals_of(block) = visit(block); });
    return joined();
  }
  Totals& totals_of(Block block) const { return totals_[block.first / Block::n_vectors]; }
  Totals joined() const {
    Totals all;
    for (const Totals& part : totals_) {
      all.first += part.first;
      all.second += part.second;
      all.primal = max(all.primal, part.primal);
      all.dual = max(all.dual, part.dual);
    }
    return all;
  }

  // The product of each row of the block with `factors`.
  static void project(Block block, Buffer<double> factors, doubles* out) {
    for (int i = 0; i < block.size; i += unroll) {
      block.combine(factors.begin(), int(factors.size()), i).store(out + i);
    }
  }

  // A share `boldness` of the longest step that keeps every part positive, and at most 1.
  static double length(doubles steepest, double boldness) {
    return 1 / max(max_of_lanes(steepest) / boldness, 1.0);
  }

  // X' C W X with its ridge, and in the last row the right side for f_a = f_b = 0.
  Buffer<double> newton_system() const {
    const int k = model_.n_design();
    const auto system = model_.table.cross_products([&](Block block, Block left) {
      project(block, params_, &residuals_[block.first]);
      doubles weights[Block::n_vectors] = {};
      Totals totals;
      for (int v = 0; v < block.size; ++v) {
        const int i = block.first + v;
        const doubles u = upper_[i];
        const doubles l = lower_[i];
        const doubles gain = indicator<doubles>(counts_[i] > 0) / (above_[i] * u + below_[i] * l);
        gains_[i] = gain;
        weights[v] = counts_[i] * gain * u * l;
        left[k][v] = weights[v] * residuals_[i] + counts_[i] * (u - l) / 2;
        totals.first += weights[v];
      }
      totals_of(block) = totals;
      model_.table.weigh(block, weights, k, left);
    });
    const double unit = sum_of_lanes(joined().first) / total_ + L1_LEAST_WEIGHT / size_;
    for (int j = 0; j < k; ++j) {
      system[on_diagonal(j)] += L1_RIDGE * (system[on_diagonal(j)] + unit);
    }
    return system;
  }

  // The gap after the affine step, in which du = u l t, da = a (u t - 1) and db = -b (l t + 1).
  // With lengths s for (a, b) and s' for (u, l), a row's a l + b u becomes
  //   (1 - s) (a l + b u) + (s' - s) du (b - a) + s s' du (db - da).
  double affine_gap(Buffer<double> step) const {
    const Totals all = over_blocks([&](Block block) {
      doubles fitted[Block::n_vectors];
      project(block, step, fitted);
      Totals totals;
      for (int v = 0; v < block.size; ++v) {
        const int i = block.first + v;
        const doubles t = gains_[i] * (residuals_[i] - fitted[v]);
        const doubles ut = upper_[i] * t;
        const doubles lt = lower_[i] * t;
        const doubles du = ut * lower_[i];
        const doubles da = above_[i] * (ut - 1);
        const doubles db = -below_[i] * (lt + 1);
        totals.first += counts_[i] * du * (below_[i] - above_[i]);
        totals.second += counts_[i] * du * (db - da);
        totals.primal = max(max(1 - ut, 1 + lt), totals.primal);
        totals.dual = max(max(ut, -lt), totals.dual);
        d_above_[i] = da * du;
        d_below_[i] = db * du;
      }
      return totals;
    });
    const double primal = length(all.primal, 1);
    const double dual = length(all.dual, 1);
    const double change =
        (dual - primal) * sum_of_lanes(all.first) + primal * dual * sum_of_lanes(all.second);
    return max((1 - primal) * gap_ + change / (2 * total_), 0.0);
  }

  // The right side for f_a = (target + da du) / l and f_b = (target - db du) / u. These replace the
  // affine step's products da du and db du.
  void corrector_gradient(double target, Buffer<double> out) const {
    const int k = model_.n_design();
    const Buffer<double> partial(totals_.size() * k);
    model_.table.for_each_block([&](Block block) {
      doubles pulls[Block::n_vectors];
      for (int v = 0; v < block.size; ++v) {
        const int i = block.first + v;
        const doubles u = upper_[i];
        const doubles l = lower_[i];
        const doubles inverse = 1 / (u * l);
        const doubles for_above = (target + d_above_[i]) * (u * inverse);
        const doubles for_below = (target - d_below_[i]) * (l * inverse);
        const doubles pull = residuals_[i] - for_above + for_below;
        pulls[v] = counts_[i] * (gains_[i] * u * l * pull + (u - l) / 2);
        d_above_[i] = for_above;
        d_below_[i] = for_below;
      }
      const auto own = partial.part(block.first / Block::n_vectors, k);
      for (int j = 0; j < k; ++j) {
        const unaligned* x = block[j];
        auto add = [&](doubles total, int v) { return total + pulls[v] * x[v]; };
        own[j] = sum_of_lanes(accumulate(block.size, doubles{}, add, plus));
      }
    });
    out.fill(0);
    for (size_t b = 0; b < totals_.size(); ++b) {
      for (int j = 0; j < k; ++j) {
        out[j] += partial[b * k + j];
      }
    }
  }

  // Takes the corrected step. The first pass leaves da, db, and du in the place of the gains.
  void move(Buffer<double> step) {
    const auto d_upper = gains_;
    const Totals steepest = over_blocks([&](Block block) {
      doubles fitted[Block::n_vectors];
      project(block, step, fitted);
      Totals totals;
      for (int v = 0; v < block.size; ++v) {
        const int i = block.first + v;
        const doubles a = above_[i];
        const doubles b = below_[i];
        const doubles t = gains_[i] * (residuals_[i] - d_above_[i] + d_below_[i] - fitted[v]);
        const doubles ut = upper_[i] * t;
        const doubles lt = lower_[i] * t;
        const doubles da = counts_[i] > 0 ? d_above_[i] - a + a * ut : doubles{};
        const doubles db = counts_[i] > 0 ? d_below_[i] - b - b * lt : doubles{};
        totals.primal = max(-min(da * b, db * a) / (a * b), totals.primal);
        totals.dual = max(max(ut, -lt), totals.dual);
        d_above_[i] = da;
        d_below_[i] = db;
        d_upper[i] = ut * lower_[i];
      }
      return totals;
    });
    const double primal = length(steepest.primal, L1_BOLDNESS);
    const double dual = length(steepest.dual, L1_BOLDNESS);
    const Totals all = over_blocks([&](Block block) {
      Totals totals;
      for (int i = block.first; i < block.first + block.size; ++i) {
        const doubles a = above_[i] + primal * d_above_[i];
        const doubles b = below_[i] + primal * d_below_[i];
        const doubles u = upper_[i] + dual * d_upper[i];
        const doubles l = lower_[i] - dual * d_upper[i];
        totals.first += counts_[i] * (a * l + b * u);
        totals.second += counts_[i] * (a + b);
        above_[i] = a;
        below_[i] = b;
        upper_[i] = u;
        lower_[i] = l;
      }
      return totals;
    });
    gap_ = sum_of_lanes(all.first) / (2 * total_);
    size_ = sum_of_lanes(all.second) / total_;
    for (size_t j = 0; j < step.size(); ++j) {
      params_[j] -= primal * step[j];
    }
  }

  Buffer<doubles> by_row() const { return model_.rows().buffer(); }

  const Regression& model_;
  const Buffer<doubles> counts_;
  const Buffer<double> params_;
  const Buffer<doubles> above_ = by_row(), below_ = by_row(), upper_ = by_row(), lower_ = by_row();
  const Buffer<doubles> residuals_ = by_row(), d_above_ = by_row(), d_below_ = by_row();
  const Buffer<doubles> gains_ = by_row();  // 1 / (a u + b l), or 0 for a row that does not count
  const Buffer<Totals> totals_{size_t(ceil_div(model_.rows().n, Block::n_rows))};
  double total_;  // sum_i c_i
  double gap_;    // the mean of (a l + b u) / 2
  double size_;   // the mean of a + b
};

// Each row's frequency weight, or 0 if its design is all zeros, as an omitted row's is.
inline Buffer<doubles> counts_of(const Regression& model, Array freq_weights) {
  const Rows& rows = model.rows();
  const auto counts =
      freq_weights ? rows.read(freq_weights) : rows.buffer().fill(splat<doubles>(1));
  model.table.for_each_block([&](Block block) {
    for (int v = 0; v < block.size; ++v) {
      doubles largest{};
      for (int j = 0; j < model.n_design(); ++j) {
        largest = max(abs<doubles>(block[j][v]), largest);
      }
      counts[block.first + v] *= indicator<doubles>(largest > 0);
    }
  });
  return rows.pad(counts, 0);
}

// The minimiser of sum_i c_i |r_i|, for a model that has all rows and no weights of its own.
inline Optimum least_absolute(const Regression& model, Buffer<doubles> counts, int max_iter) {
  constexpr int rows_in_task = 2048;
  constexpr double cycles_per_product = 8;  // over the usual number of steps
  const int n = model.rows().n;
  Team::expect(n / rows_in_task, cycles_per_product * n * (triangle(model.size()) + 20));
  const Orthonormal basis = orthonormal(model, counts);
  const Regression turned = transformed(model, basis.change);
  InteriorPoint point(turned, counts, basis.params);
  Optimum end{Buffer<double>::zeros(model.size()), {}, 0};
  while (end.n_iter < max_iter && !end.converged) {
    end.converged = point.advance();
    ++end.n_iter;
  }
  for (int i = 0; i < model.size(); ++i) {
    if (!std::isfinite(basis.params[i])) {
      throw HandBack{};
    }
    for (int j = 0; j <= i; ++j) {
      end.params[j] += basis.params[i] * basis.change[triangle(i) + j];
    }
  }
  return end;
}

}  // namespace robust
