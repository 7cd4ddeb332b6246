// Local search for the trimmed sum, whose state is a set of h rows.
// Python twin: _core/trimming.py.
#pragma once

#include "descent.hpp"

namespace robust {

// A model's `step_sums` over the covered rows. A C-step exchanges few rows, so with many rows the
// sums are updated by those alone.
template <class M>
class CoveredSums {
 public:
  explicit CoveredSums(const M& model)
      : model_(model), sums_(triangle(model.size())), peaks_(model.size()) {}

  // `length` times the step from `params` to the fit under the `weights`.
  void step(Buffer<double> params, Buffer<doubles> weights, double length, Buffer<double> out) {
    Scope scope;
    if (!is_current_) {
      sums_.assign(model_.step_sums(params, weights));
      peaks_.fill(0);
      is_current_ = true;
    }
    for (int j = 0; j < model_.size(); ++j) {
      peaks_[j] = max(peaks_[j], sums_[on_diagonal(j)]);
    }
    model_.step_from(params, sums_.copy(), length, out);
  }

  // Follows a move of the parameters and of the weights.
  void move(Buffer<double> params, Buffer<double> new_params, Buffer<doubles> weights,
            Buffer<doubles> new_weights) {
    is_current_ = model_.rows().n >= least_rows && update(params, new_params, weights, new_weights);
  }

 private:
  static constexpr int least_rows = 512;
  static constexpr int gathering_cost = 8;  // of a row, in rows that are read in order

  // Returns false if the sums must be computed anew.
  bool update(Buffer<double> params, Buffer<double> new_params, Buffer<doubles> weights,
              Buffer<doubles> new_weights) {
    Scope scope;
    const Rows& rows = model_.rows();
    const int most = rows.n / gathering_cost;
    const Buffer<int> changed(most + lanes<doubles>);
    int count = 0;
    for (int i = 0, size = rows.size(); i < size; ++i) {
      const auto differs = weights[i] != new_weights[i];
      if (!any(differs)) {
        continue;
      }
      for (int lane = 0; lane < lanes<doubles>; ++lane) {
        changed[count] = i * lanes<doubles> + lane;
        count += differs[lane] != 0;
      }
      if (count > most) {
        return false;
      }
    }
    model_.move_sums(sums_, params, new_params);
    if (!count) {
      return true;
    }
    const M exchanged = on_rows(model_, changed.part(0, count));
    const auto changes = exchanged.rows().buffer();
    for (int i = 0; i < count; ++i) {
      const int row = changed[i];
      const double change = Rows::at(new_weights, row) - Rows::at(weights, row);
      scalars(changes)[i] = change * rows.weight_of(row);
    }
    const auto gained = exchanged.step_sums(new_params, exchanged.rows().pad(changes, 0));
    add_multiple(sums_.begin(), 1.0, gained.begin(), int(sums_.size()));
    // A far row that leaves would leave its rounding error behind. It shows as a sum of squares
    // that falls to under half of its peak. A regression's last sum is not one, and is not used.
    for (int j = 0; j < model_.size() - M::is_linear; ++j) {
      if (!(sums_[on_diagonal(j)] >= peaks_[j] / 2)) {
        return false;
      }
    }
    return true;
  }

  const M& model_;
  const Buffer<double> sums_, peaks_;
  bool is_current_ = false;
};

// Rousseeuw and Van Driessen's C-steps: refit to the h smallest squares until those rows stay the
// same, or the relative gain is at most tolerance^2. With many rows a regression's steps are short,
// so they are stretched while that pays.
template <class M>
Optimum concentrate(const M& model, const TrimmedSum& criterion, Optimum at, int max_iter,
                    double tolerance) {
  Scope scope;
  const Rows& rows = model.rows();
  auto squares = at.squares;
  auto proposed = rows.buffer();
  auto weights = rows.buffer();
  auto covered = rows.buffer();
  const Buffer<double> proposal(model.n_params());
  double score = criterion.score(rows, squares, at.threshold);
  double stretch = 1;
  CoveredSums<M> sums(model);
  criterion.weights(rows, squares, at.threshold, weights);
  if (M::is_linear && rows.total - criterion.rejected(rows) > STRETCH_ROWS) {
    stretch = STRETCH;
  }
  at.converged = false;
  for (at.n_iter = 0; at.n_iter < max_iter && !at.converged; ++at.n_iter) {
    sums.step(at.params, weights, stretch, proposal);
    model.squares(proposal, proposed);
    const double threshold =
        criterion.solve_threshold(rows, proposed, model.floor(proposal), at.threshold);
    const double new_score = criterion.score(rows, proposed, threshold);
    const double gain = 1 - new_score / score;
    criterion.weights(rows, proposed, threshold, covered);
    const bool is_stuck = !(gain > square(tolerance)) ||
                          !std::memcmp(covered.begin(), weights.begin(), rows.n * sizeof(double));
    if (gain > (stretch == 1 ? -SCORE_ROUNDING * model.precision().epsilon() : 0)) {
      sums.move(at.params, proposal, weights, covered);
      at.params.assign(proposal);
      at.threshold = threshold;
      score = new_score;
      std::swap(squares, proposed);
      std::swap(weights, covered);
    }
    at.converged = is_stuck && stretch == 1;
    if (is_stuck) {
      stretch = max(stretch / 2, 1.0);
    }
  }
  if (squares.begin() != at.squares.begin()) {
    at.squares.assign(squares);
  }
  return at;
}

// Overwrites `params` with the classical fit to the rows with r_i^2 <= widening T.
template <class M>
void relax(const M& model, const TrimmedSum& criterion, Buffer<double> params, double widening) {
  Scope scope;
  const auto squares = model.rows().buffer();
  double threshold = 0;
  for (int refit = 0; refit < RELAXED_REFITS; ++refit) {
    threshold = criterion.solve_threshold(model.rows(), model.squares(params, squares),
                                          model.floor(params), threshold);
    fit(model, criterion.rough_weights(model.rows(), squares, widening * threshold, squares),
        params);
  }
}

// Swaps covered rows for trimmed ones near the border of the set, while that lowers the objective.
//
// With M the covered rows' moments, MCD minimises det(M) and LTS det(M) / det(M_design). A row's
// leverage z' M^-1 z is split into the design's part, `in_design`, and the rest, `beyond`.
template <class M>
class Exchange {
 public:
  Exchange(const M& model, Buffer<doubles> weights)
      : model_(model),
        size_(model.size()),
        n_design_(model.n_design()),
        moments_(model.table.moments(weights)) {
    const Rows& rows = model.rows();
    const auto whitener = this->whitener();
    const auto in_design = model.table.squared_norms(whitener, 0, n_design_, rows.buffer());
    const auto beyond = model.table.squared_norms(whitener, n_design_, size_, rows.buffer());
    const auto capacity = rows.weights ? rows.weights : rows.buffer().fill(splat<doubles>(1));
    const auto covered =
        assign(rows, rows.buffer(), [&](int i) { return weights[i] * capacity[i]; });
    const auto [leaving, entering] =
        cheapest(rows, covered, capacity, in_design, beyond, BORDER_ROWS);

    border_ = {int(leaving.size() + entering.size())};
    covered_ = border_.buffer().fill(doubles{});
    capacity_ = border_.buffer().fill(doubles{});
    coordinates_ = Buffer<double>(size_t(border_.n) * size_);
    for (int i = 0, n_inside = int(leaving.size()); i < border_.n; ++i) {
      const int row = i < n_inside ? leaving[i] : entering[i - n_inside];
      model.table.read_row(row, &coordinates_[size_t(i) * size_]);
      const double inside = Rows::at(covered, row);
      scalars(covered_)[i] = i < n_inside ? inside : 0;
      scalars(capacity_)[i] = i < n_inside ? inside : Rows::at(capacity, row) - inside;
    }
  }

  void run(Buffer<double> params) {
    const Table table(Array::of(coordinates_, border_.n, size_).transposed(), border_);
    for (int count = 0; count < MOST_EXCHANGES; ++count) {
      if (!swap(table)) {
        break;
      }
    }
    model_.from_moments(moments_, params);
  }

 private:
  Buffer<double> whitener() const {
    const auto matrix = model_.ridged(moments_.copy(), size_);
    inverse_cholesky(matrix, size_);
    return matrix;
  }

  // The covered rows that are best removed (sign -1), and the trimmed ones best added (sign +1).
  // Moving weight w of one row changes the objective by the share
  //   sign w beyond / (1 + sign w in_design).
  static Pair<Buffer<int>> cheapest(const Rows& rows, Buffer<doubles> covered,
                                    Buffer<doubles> capacity, Buffer<doubles> in_design,
                                    Buffer<doubles> beyond, double count) {
    auto side = [&](double sign) {
      const Buffer<int> places(rows.n + 1);
      const Buffer<float> costs(rows.n + 1);
      const auto part = assign(rows, rows.buffer(), [&](int i) {
        return sign < 0 ? covered[i] : capacity[i] - covered[i];
      });
      const auto cost = assign(rows, rows.buffer(), [&](int i) {
        const doubles change =
            sign * beyond[i] / at_least(1 + sign * part[i] * in_design[i], LEAST_REMAINDER);
        return in_design[i] + beyond[i] > 0 ? at_most(change, LARGEST_COST)
                                            : splat<doubles>(LARGEST_COST);
      });
      // Every row is written, and kept only if n advances, which avoids a mispredicted branch.
      int n = 0;
      for (int i = 0; i < rows.n; ++i) {
        places[n] = i;
        costs[n] = float(Rows::at(cost, i));
        n += Rows::at(part, i) > 0;
      }
      const auto best = smallest(costs.part(0, n), int(count));
      for (int& i : best) {
        i = places[i];
      }
      return best;
    };
    return {side(-1), side(1)};
  }

  // Makes the best swap, if one pays. Moving weight w from row a to row b multiplies a determinant
  // by (1 - w h_aa) (1 + w h_bb) + (w h_ab)^2, where h_ab = z_a' M^-1 z_b.
  bool swap(const Table& table) {
    Scope scope;
    const auto whitener = this->whitener();
    const auto in_design = table.squared_norms(whitener, 0, n_design_, border_.buffer());
    const auto beyond = table.squared_norms(whitener, n_design_, size_, border_.buffer());
    const auto [leaving, entering] =
        cheapest(border_, covered_, capacity_, in_design, beyond, TRIED_ROWS);
    const Buffer<double> scores(size_t(border_.n) * size_);
    for (auto side : {leaving, entering}) {
      for (int i : side) {
        for (int j = 0; j < size_; ++j) {
          scores[i * size_ + j] = dot(&whitener[triangle(j)], &coordinates_[i * size_], j + 1);
        }
      }
    }

    double best = 1 - LEAST_GAIN * std::pow(model_.precision().epsilon(), LEAST_GAIN_POWER);
    double moved = 0;
    int leaver = 0;
    int enterer = 0;
    for (int out : leaving) {
      for (int into : entering) {
        const double amount =
            min(Rows::at(covered_, out), Rows::at(capacity_, into) - Rows::at(covered_, into));
        const double* a = &scores[out * size_];
        const double* b = &scores[into * size_];
        auto ratio = [&](double of_a, double of_b, double overlap) {
          return (1 - amount * of_a) * (1 + amount * of_b) + square(amount * overlap);
        };
        const double of_a = Rows::at(in_design, out);
        const double of_b = Rows::at(in_design, into);
        const double overlap = dot(a, b, n_design_);
        const double design = ratio(of_a, of_b, overlap);
        const double whole = ratio(of_a + Rows::at(beyond, out), of_b + Rows::at(beyond, into),
                                   overlap + dot(a + n_design_, b + n_design_, size_ - n_design_));
        if (design > LEAST_DESIGN_RATIO && whole < best * design) {
          best = whole / design;
          moved = amount;
          leaver = out;
          enterer = into;
        }
      }
    }
    if (!moved) {
      return false;
    }
    for (auto [row, change] : {std::pair{leaver, -moved}, std::pair{enterer, moved}}) {
      const double* z = &coordinates_[row * size_];
      for (int a = 0; a < size_; ++a) {
        for (int b = 0; b <= a; ++b) {
          moments_[triangle(a) + b] += change * z[a] * z[b];
        }
      }
      scalars(covered_)[row] += change;
    }
    return true;
  }

  const M& model_;
  const int size_, n_design_;
  const Buffer<double> moments_;
  Rows border_{0};
  Buffer<doubles> covered_;     // each border row's weight in the set
  Buffer<doubles> capacity_;    // the most that it may have
  Buffer<double> coordinates_;  // row by row
};

}  // namespace robust
