// From hundreds of candidates to a few finalists, in float32. Python twin: _core/screening.py.
#pragma once

#include "criteria.hpp"
#include "rough.hpp"

namespace robust {

struct Plan {
  int small, large;  // rows that rank candidates, and that finalists converge on
  int shortlist;
  Buffer<int> rounds;  // pairs of (reweighting steps, candidates kept)
  int max_iter;
  double widening;  // of a trimmed fit's threshold, to take in all rows but the clearly rejected
};

// Candidates in groups. The lanes past the last candidate repeat it.
struct Pool {
  int count, n_params;
  Buffer<floats> all_params{size_t(n_groups()) * n_params}, thresholds{size_t(n_groups())};

  int n_groups() const { return ceil_div(count, group_size); }
  int candidate(int group, int lane) const {
    return std::min(group * group_size + lane, count - 1);
  }
  Buffer<floats> params(int group) const { return all_params.part(group, n_params); }
  float& param(int c, int e) const {
    return scalars(params(c / group_size))[e * group_size + c % group_size];
  }

  void copy(int c, const Pool& source, int from) const {
    for (int e = 0; e < n_params; ++e) {
      param(c, e) = source.param(from, e);
    }
    scalars(thresholds)[c] = scalars(source.thresholds)[from];
  }
  // `visit(lane, candidate)` for every lane of every group.
  template <class F>
  void for_each_lane(F visit) const {
    for (int c = 0; c < n_groups() * group_size; ++c) {
      visit(c, std::min(c, count - 1));
    }
  }
};

// Sort keys: a failed candidate's NaN becomes infinity, and a score rounded below 0 becomes 0.
inline floats ranked(floats scores) {
  return scores == scores ? max(scores, floats{}) : splat<floats>(infinity);
}

// The best candidates. One that only repeats the score of a better one goes to the back.
inline Pool best_distinct(const Pool& pool, Buffer<float> scores, int keep) {
  const auto order = ascending(scores);
  const int among = std::min(pool.count, int(DISTINCT_AMONG) * keep);
  const Buffer<int> kept(among);
  int count = 0;
  for (bool wants_repeats : {false, true}) {
    for (int i = 0; i < among && count < keep && scores[order[i]] < infinity; ++i) {
      const float score = scores[order[i]];
      const bool repeats = i && score - scores[order[i - 1]] < float(SAME_SCORE) * score;
      if (repeats == wants_repeats) {
        kept[count] = order[i];
        ++count;
      }
    }
  }
  if (!count) {
    throw HandBack{};
  }
  const Pool best{count, pool.n_params};
  best.for_each_lane([&](int c, int source) { best.copy(c, pool, kept[source]); });
  return best;
}

template <class M, class C>
class Screen {
 public:
  // `sampled` is the model on the rows that rank candidates, and `criterion` is for those.
  Screen(const M& sampled, const C& criterion) : rough_(sampled), criterion_(criterion) {}

  // The finalists' parameters, one after another.
  Buffer<double> finalists(const M& model, Subsets subsets, Buffer<Buffer<doubles>> halves,
                           const Plan& plan) const {
    const Pool starts = fit_starts(halves);
    float reference = float(infinity);
    for (floats thresholds : starts.thresholds) {
      for (int lane = 0; lane < group_size; ++lane) {
        reference = std::min(reference, ranked(thresholds)[lane]);
      }
    }
    const bool is_whole = model.rows().n == rough_.rows.n;
    const Elemental<M> elemental(model, subsets, is_whole ? rough_.values : Buffer<float>());
    const auto shortlist = best_subsets(elemental, subsets.count, reference, plan.shortlist);

    // The drawn candidates get their thresholds in the first round, which needs their squares too.
    const Pool drawn{int(shortlist.size()), starts.n_params};
    for (int g = 0; g < drawn.n_groups(); ++g) {
      elemental.fit(shortlist, g * group_size, drawn.params(g));
    }
    drawn.thresholds.fill(splat<floats>(reference));
    Pool pool{starts.count + drawn.count, starts.n_params};
    pool.for_each_lane([&](int c, int i) {
      if (i < starts.count) {
        pool.copy(c, starts, i);
      } else {
        pool.copy(c, drawn, i - starts.count);
      }
    });
    for (size_t s = 0; s < plan.rounds.size(); s += 2) {
      const auto scores = improve(pool, plan.rounds[s], s == 0);
      pool = best_distinct(pool, scores, plan.rounds[s + 1]);
    }
    // Clipped rows can pass for a tight cluster, so the most central start stays a finalist.
    if (rough_.far_weight > CROWD) {
      pool.for_each_lane([&](int c, int i) {
        if (i == pool.count - 1) {
          pool.copy(c, starts, 0);
        }
      });
    }
    return in_full_precision(pool);
  }

 private:
  floats at_least_floor(floats threshold, Buffer<floats> params) const {
    return max(threshold, rough_.model.floor(params));
  }

  Pool fit_starts(Buffer<Buffer<doubles>> halves) const {
    const Pool starts{int(halves.size()), rough_.model.n_params()};
    Team::for_each(starts.n_groups(), 2 * rough_.fitting_cycles(), [&](int g) {
      const auto buffer = rough_.rows.buffer();
      const auto params = starts.params(g).fill(floats{});
      for (int lane = 0; lane < group_size; ++lane) {
        const auto half = scalars(halves[starts.candidate(g, lane)]);
        for (int i = 0; i < rough_.rows.n; ++i) {
          scalars(buffer)[i * group_size + lane] = float(half[i]);
        }
      }
      rough_.fit(buffer, params);
      const floats threshold =
          criterion_.threshold(rough_.rows, rough_.squares(params, buffer), floats{});
      starts.thresholds[g] = at_least_floor(threshold, params);
    });
    return starts;
  }

  // The `keep` subsets whose fits have the least sum_i min(r_i^2, cap). The cap is a multiple of
  // `reference`, the best deterministic start's threshold.
  Buffer<int> best_subsets(const Elemental<M>& elemental, int count, float reference,
                           int keep) const {
    constexpr int n_chunk = 8;  // groups that a thread takes at a time
    const Buffer<floats> scores(ceil_div(count, group_size));
    const floats cap = splat<floats>(criterion_.truncation() * reference);
    const int n_groups = int(scores.size());
    const double cycles = n_chunk * rough_.scoring_cycles();
    Team::for_each(ceil_div(n_groups, n_chunk), cycles, [&](int chunk) {
      const Buffer<floats> params(rough_.model.n_params());
      for (int g = chunk * n_chunk; g < std::min(n_groups, (chunk + 1) * n_chunk); ++g) {
        Scope scope;
        elemental.fit({}, g * group_size, params);
        scores[g] = ranked(rough_.truncated_sum(params, cap));
      }
    });
    return smallest(scalars(scores).part(0, count), keep);
  }

  // Reweights each candidate, and returns their scores.
  Buffer<float> improve(const Pool& pool, int n_steps, bool needs_thresholds) const {
    const auto& rows = rough_.rows;
    const Buffer<floats> scores(pool.n_groups());
    Team::for_each(pool.n_groups(), 2 * n_steps * rough_.fitting_cycles(), [&](int g) {
      const auto params = pool.params(g);
      const auto squares = rough_.squares(params, rows.buffer());
      floats threshold = pool.thresholds[g];
      if (needs_thresholds) {
        threshold = at_least_floor(criterion_.threshold(rows, squares, threshold), params);
      }
      for (int step = 0; step < n_steps; ++step) {
        rough_.fit(criterion_.rough_weights(rows, squares, threshold, squares), params);
        rough_.squares(params, squares);
        threshold = at_least_floor(criterion_.update_threshold(rows, squares, threshold), params);
      }
      threshold = at_least_floor(criterion_.refine_threshold(rows, squares, threshold), params);
      pool.thresholds[g] = threshold;
      scores[g] = ranked(criterion_.score(rows, squares, threshold));
    });
    return scalars(scores).part(0, pool.count);
  }

  // Refits each candidate in float64 from its weights. Its float32 parameters are too coarse for
  // far rows and nearly singular shapes.
  Buffer<double> in_full_precision(const Pool& pool) const {
    const auto& rows = rough_.rows;
    const Buffer<double> precise(size_t(pool.count) * pool.n_params);
    const auto squares = rows.buffer();
    const auto weights = rough_.model.rows().buffer().fill(doubles{});
    for (int c = 0; c < pool.count; ++c) {
      const int lane = c % group_size;
      if (!lane) {
        const auto params = pool.params(c / group_size);
        rough_.squares(params, squares);
        const floats threshold =
            criterion_.update_threshold(rows, squares, pool.thresholds[c / group_size]);
        criterion_.rough_weights(rows, squares, at_least_floor(threshold, params), squares);
      }
      const auto params = precise.part(c, pool.n_params);
      for (int e = 0; e < pool.n_params; ++e) {
        params[e] = pool.param(c, e);
      }
      for (int i = 0; i < rows.n; ++i) {
        scalars(weights)[i] = squares[i][lane];
      }
      fit(rough_.model, weights, params);
    }
    return precise;
  }

  const Rough<M> rough_;
  const C criterion_;
};

}  // namespace robust
