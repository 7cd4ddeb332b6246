// The search for the least h-th smallest square, as in LMS and MVE. It has no reweighting step, so
// the subsets' own fits are ranked, in float64, and the best are refined by a minimax iteration.
// Python twins: `Criterion` in _core/criteria.py, `screen` in _core/screening.py, and `minimax` in
// _core/descent.py.
#pragma once

#include <atomic>

#include "descent.hpp"
#include "regression.hpp"
#include "scatter.hpp"
#include "screening.hpp"

namespace robust {

struct Quantile : TrimmedSum {
  static constexpr bool trims = false;
  double handicap;  // a factor on the scores of the deterministic starts

  double score(const Rows&, Values<Rows>, double threshold) const { return threshold; }

  // The most weight that may lie above the threshold.
  template <class R>
  double most_above(const R& rows) const {
    return beyond(rows, rows.total - max_rejected - RANK_SLACK);
  }
};

// Shrinks the narrowest band, or smallest ellipsoid, that covers the candidate's h rows. Each
// covered row's weight is multiplied by |r| for a band (Lawson's algorithm), or by d^2 for an
// ellipsoid (Titterington's). The best iterate is kept.
template <class M>
Optimum converge(const M& model, const Quantile& criterion, Optimum at, int, double tolerance) {
  Scope scope;
  const Rows& rows = model.rows();
  const int n_steps = int(tolerance ? ROUGH_MINIMAX_STEPS : MINIMAX_STEPS);
  const auto weights = rows.buffer();
  const auto squares = rows.buffer();
  const Buffer<double> proposal(model.n_params());
  bool has_improved = true;  // otherwise the next pass would repeat the last
  for (int pass = 0; pass < MINIMAX_PASSES && has_improved; ++pass) {
    has_improved = false;
    rows.pad(criterion.rough_weights(rows, at.squares, at.threshold, weights), 0);
    for (int step = 0; step < n_steps; ++step) {
      model.squares(fit(model, weights, proposal.assign(at.params)), squares);
      const double floor = model.floor(proposal);
      // A count tells whether the threshold can be lower, at less cost than finding it.
      if (weight_above(rows, squares, at.threshold) <= criterion.most_above(rows)) {
        const double threshold = criterion.solve_threshold(rows, squares, floor, at.threshold);
        if (threshold < at.threshold) {
          at.params.assign(proposal);
          at.squares.assign(squares);
          at.threshold = threshold;
          has_improved = true;
        }
      }
      assign(rows, weights, [&](int i) {
        return weights[i] * (M::is_linear ? sqrt(squares[i] + floor) : squares[i] + floor);
      });
      const double gain = rows.n / sum(rows, [&](int i) { return weights[i]; });
      if (!(gain < infinity)) {
        throw HandBack{};
      }
      assign(rows, weights, [&](int i) { return weights[i] * gain; });
    }
  }
  at.n_iter = int(MINIMAX_PASSES) * n_steps;
  at.converged = true;
  return at;
}

// A row's square is the square of its product with these factors.
inline Buffer<doubles> square_factors(const Regression&, Buffer<doubles> params) { return params; }

// A row's square is the product of these factors with its pairwise products: those of the quadratic
// form det(C)^(1/p) C^-1. A singular C is treated as in `Scatter::rough_factors`.
inline Buffer<doubles> square_factors(const Scatter& model, Buffer<doubles> params) {
  const int size = model.size();
  const int dim = size - 1;
  const auto precision = model.with_ridge(params);
  inverse_cholesky(precision, size);
  doubles logdet{};
  doubles product = splat<doubles>(1);
  for (int j = 1; j < size; ++j) {
    product *= precision[on_diagonal(j)];
    if (j % 8 == 0 || j == dim) {  // eight factors cannot leave the range of doubles
      for (int lane = 0; lane < lanes<doubles>; ++lane) {
        logdet[lane] -= 2 * log(product[lane]);
      }
      product = splat<doubles>(1);
    }
  }
  gram(precision, size);
  doubles n_flat{};
  for (int j = 1; j < size; ++j) {
    n_flat += model.ridge(params, j) * precision[on_diagonal(j)];
  }
  const doubles least_variance = model.floor(params);
  doubles volume{};
  for (int lane = 0; lane < lanes<doubles>; ++lane) {
    double exponent = logdet[lane] / dim;
    if (n_flat[lane] > FLAT_SHARE) {
      const double shortfall = max(0.5 - std::nearbyint(n_flat[lane] + FLAT_SHARE) / dim, 0.0);
      exponent += shortfall * log(least_variance[lane]);
    }
    volume[lane] = exp(exponent);
  }
  precision[0] -= 1;  // the form in z = (1, x) is 1 more than the squared distance of x
  for (int i = 0; i < size; ++i) {
    for (int j = 0; j <= i; ++j) {
      precision[triangle(i) + j] *= j < i ? 2 * volume : volume;
    }
  }
  return precision;
}

template <class M>
class Screen<M, Quantile> {
 public:
  // `sampled` is the model on the rows that rank candidates, and `criterion` is for those.
  Screen(const M& sampled, const Quantile& criterion)
      : model_{{sampled.table, sampled.noise.copy()}},
        criterion_(criterion),
        rows_(sampled.rows()),
        values_(size_t(rows_.n) * sampled.size()),
        terms_(rows_.n, sampled.n_params()) {
    if (!M::is_linear && !sampled.precision().is_single) {
      for (double& noise : model_.noise) {
        noise = max(noise, LEAST_ROUGH_NOISE);
      }
    }
    for (int i = 0; i < rows_.n; ++i) {
      const auto z = values_.part(i, sampled.size());
      sampled.table.read_row(i, z.begin());
      for (int a = 0; a < sampled.size(); ++a) {
        if (M::is_linear) {
          terms_(i, a) = z[a];
          continue;
        }
        for (int b = 0; b <= a; ++b) {
          terms_(i, triangle(a) + b) = z[a] * z[b];
        }
      }
    }
  }

  // The finalists' parameters, one after another.
  Buffer<double> finalists(const M& model, Subsets subsets, Buffer<Buffer<doubles>> halves,
                           const Plan& plan) const {
    const int n_params = model_.n_params();
    const auto values = model.rows().n == rows_.n ? values_ : rows_of(model, subsets);
    const auto drawn_scores = subset_scores(subsets, values, plan.shortlist);
    const auto shortlist = smallest(drawn_scores, plan.shortlist);

    const int n_starts = int(halves.size());
    const int count = n_starts + int(shortlist.size());
    const auto pool = Buffer<double>::zeros(size_t(count) * n_params);
    const Buffer<double> scores(count);
    for (int c = 0; c < n_starts; ++c) {
      fit(model_, halves[c], pool.part(c, n_params));
    }
    const Buffer<doubles> params(n_params);
    const auto squares = rows_.buffer();
    for (int first = 0; first < n_starts; first += n_lanes) {
      for (int lane = 0; lane < n_lanes; ++lane) {
        const auto start = pool.part(std::min(first + lane, n_starts - 1), n_params);
        for (int e = 0; e < n_params; ++e) {
          params[e][lane] = start[e];
        }
      }
      find_squares(params, squares);
      for (int c = first; c < std::min(first + n_lanes, n_starts); ++c) {
        const double floor = model_.floor(pool.part(c, n_params));
        scores[c] = criterion_.handicap * max(floor, threshold_of(squares, c - first, 0));
      }
    }
    for (int c = n_starts; c < count; ++c) {
      const auto own = pool.part(c, n_params);
      fit_subsets(subsets, values, shortlist[c - n_starts], params);
      for (int e = 0; e < n_params; ++e) {
        own[e] = params[e][0];
      }
      scores[c] = max(model_.floor(own), drawn_scores[shortlist[c - n_starts]]);
    }
    return best_distinct(pool, scores, plan.rounds[1]);
  }

 private:
  static constexpr int n_lanes = lanes<doubles>;
  static constexpr double beaten = 1e300;  // the score of a subset that cannot make the shortlist

  // The rows that the `subsets` need. With few of the rows in them, they are renumbered.
  static Buffer<double> rows_of(const M& model, Subsets& subsets) {
    const int n_wanted = subsets.count * subsets.size;
    const bool takes_all = model.rows().n <= n_wanted;
    const int n = takes_all ? model.rows().n : n_wanted;
    const Buffer<double> values(size_t(n) * model.size());
    for (int i = 0; i < n; ++i) {
      model.table.read_row(takes_all ? i : subsets.rows[i], &values[size_t(i) * model.size()]);
    }
    if (!takes_all) {
      subsets.rows = Buffer<int>(n_wanted);
      std::iota(subsets.rows.begin(), subsets.rows.end(), 0);
    }
    return values;
  }

  // The fits to the subsets from the `first` on, one in each lane.
  void fit_subsets(Subsets subsets, Buffer<double> values, int first,
                   Buffer<doubles> params) const {
    Scope scope;
    const int size = model_.size();
    const Buffer<doubles> z(subsets.size * size);
    const Buffer<doubles> moments(triangle(size));
    const int* chosen[n_lanes];
    for (int lane = 0; lane < n_lanes; ++lane) {
      chosen[lane] = subsets[first + lane];
    }
    const int n = subsets.size;
    for (int s = 0; s < n; ++s) {
      Subsets::gather_row<doubles>(chosen, s, values, size, &z[s], n);
    }
    for (int a = 0; a < size; ++a) {
      for (int b = 0; b <= a; ++b) {
        moments[triangle(a) + b] = dot(&z[a * n], &z[b * n], n);
      }
    }
    model_.from_moments(moments, params.fill(doubles{}));
  }

  void find_squares(Buffer<doubles> params, Buffer<doubles> out) const {
    Scope scope;
    terms_.times(square_factors(model_, params).begin(),
                 [out](int i, doubles x) { out[i] = M::is_linear ? square(x) : abs(x); });
  }

  // The h-th smallest of one lane's squares, or `beaten` if its fit failed.
  double threshold_of(Buffer<doubles> squares, int lane, double guess) const {
    Scope scope;
    const Rows& rows = model_.rows();
    const auto own = rows.buffer();
    for (int i = 0; i < rows.n; ++i) {
      scalars(own)[i] = squares[i][lane];
    }
    if (!(sum(rows, [&](int i) { return own[i]; }) < beaten)) {
      return beaten;
    }
    return criterion_.threshold(rows, own, guess);
  }

  // Each subset's threshold, if it can be among the `keep` smallest. Once `keep` of them are at
  // most T, a count of the squares above T rules out nearly all others. Which are ruled out depends
  // on the threads, but the `keep` smallest never are.
  Buffer<double> subset_scores(Subsets subsets, Buffer<double> values, int keep) const {
    constexpr int n_chunks = 4;
    const int n_groups = ceil_div(subsets.count, n_lanes);
    const int chunk_size = ceil_div(n_groups, n_chunks);
    const auto scores = Buffer<double>(subsets.count).fill(beaten);
    const double most_above = criterion_.most_above(rows_);
    std::atomic<double> shared_bound{beaten};
    const double cycles = chunk_size * rows_.n * (model_.n_params() / 2.0 + 2);
    Team::for_each(n_chunks, cycles, [&](int chunk) {
      const Buffer<doubles> params(model_.n_params());
      const auto squares = rows_.buffer();
      const auto best = Buffer<double>(keep).fill(beaten);  // a heap with the largest first
      for (int g = chunk * chunk_size; g < std::min(n_groups, (chunk + 1) * chunk_size); ++g) {
        fit_subsets(subsets, values, g * n_lanes, params);
        find_squares(params, squares);
        const double bound = min(best[0], shared_bound.load(std::memory_order_relaxed));
        const doubles above = weight_above(rows_, squares, splat<doubles>(bound));
        if (!any(above <= most_above)) {
          continue;
        }
        for (int lane = 0; lane < std::min(n_lanes, subsets.count - g * n_lanes); ++lane) {
          if (above[lane] > most_above) {
            continue;
          }
          const double score = threshold_of(squares, lane, 0);
          scores[g * n_lanes + lane] = score;
          if (score < best[0]) {
            std::pop_heap(best.begin(), best.end());
            best[keep - 1] = score;
            std::push_heap(best.begin(), best.end());
          }
        }
        shared_bound.store(min(best[0], bound), std::memory_order_relaxed);
      }
    });
    return scores;
  }

  // The `keep` best candidates. One that only repeats the score of a better one goes to the back.
  Buffer<double> best_distinct(Buffer<double> pool, Buffer<double> scores, int keep) const {
    const int n_params = model_.n_params();
    const Buffer<int> order(scores.size());
    for (int c = 0; c < int(scores.size()); ++c) {
      int place = c;
      for (; place > 0 && scores[c] < scores[order[place - 1]]; --place) {
        order[place] = order[place - 1];
      }
      order[place] = c;
    }
    const int among = std::min(int(scores.size()), int(DISTINCT_AMONG) * keep);
    const Buffer<double> kept(size_t(keep) * n_params);
    int count = 0;
    for (bool wants_repeats : {false, true}) {
      for (int i = 0; i < among && count < keep && scores[order[i]] < beaten; ++i) {
        const double score = scores[order[i]];
        const bool repeats = i && score - scores[order[i - 1]] < SAME_SCORE * score;
        if (repeats == wants_repeats) {
          kept.part(count, n_params).assign(pool.part(order[i], n_params));
          ++count;
        }
      }
    }
    if (!count) {
      throw HandBack{};
    }
    return kept.part(0, size_t(count) * n_params);
  }

  const M model_;
  const Quantile criterion_;
  const Lanes<double> rows_;
  const Buffer<double> values_;  // row by row
  Multiplier<double> terms_;
};

}  // namespace robust
