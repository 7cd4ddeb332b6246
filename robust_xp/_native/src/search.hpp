// The global search, for any model and criterion. Python twin: `find_optimum` in _core/search.py.
#pragma once

#include "categories.hpp"
#include "screening.hpp"
#include "starts.hpp"
#include "trimming.hpp"

namespace robust {

template <class M, class C>
Optimum converge(const M& model, const C& criterion, Optimum start, int max_iter,
                 double tolerance) {
  if constexpr (C::trims) {
    return concentrate(model, criterion, start, max_iter, tolerance);
  } else {
    return descend(model, criterion, start, max_iter, tolerance, FINALIST_STEP_SIZE);
  }
}

// The index of the first candidate that equals candidate `c`, up to rounding.
inline int first_alike(Buffer<double> candidates, int c, int n_params) {
  const auto own = candidates.part(c, n_params);
  auto is_same = [](double a, double b) { return abs(a - b) <= 1e-13 * (1 + abs(a)); };
  int first = 0;
  while (first < c && !std::equal(own.begin(), own.end(), &candidates[first * n_params], is_same)) {
    ++first;
  }
  return first;
}

struct Found {
  Optimum optimum;
  double disagreement;  // the worst finalist's score over the best one's, less 1
};

// Converges the finalists far enough to tell them apart, and then the best one fully.
template <class M, class C>
Found polish(const M& model, const C& criterion, const M& sampled, Buffer<double> screened,
             const Plan& plan) {
  const Rows& rows = model.rows();
  const C for_sample = on_sample(criterion, rows, sampled.rows().n);
  const int n_params = model.n_params();
  // A trimmed sum has one more finalist: the best one, relaxed.
  const int count = int(screened.size()) / n_params + (C::trims ? 1 : 0);
  const auto finalists = Buffer<double>(count * n_params).assign(screened);
  if constexpr (C::trims) {
    const auto relaxed = finalists.part(count - 1, n_params);
    relaxed.assign(screened.part(0, n_params));
    relax(sampled, for_sample, relaxed, plan.widening);
  }

  const Buffer<Optimum> ends(count);
  const Buffer<double> scores(count);
  const Buffer<double> starts = finalists.copy();
  const double cycles = 2.0 * rows.n * triangle(model.size());
  // A finalist that repeats an earlier one would end where that does.
  auto for_each_distinct = [&](Buffer<double> candidates, auto visit) {
    Team::for_each(count, cycles, [&](int c) {
      if (first_alike(candidates, c, n_params) == c) {
        visit(c, finalists.part(c, n_params));
      }
    });
  };
  ends.fill({{}, {}, 0, 0, true});
  scores.fill(infinity);
  for_each_distinct(starts, [&](int c, Buffer<double> params) {
    const auto squares = sampled.squares(params, sampled.rows().buffer());
    const double threshold =
        max(sampled.floor(params), for_sample.threshold(sampled.rows(), squares, 0.0));
    ends[c] = converge(sampled, for_sample, {params, squares, threshold}, plan.max_iter,
                       FINALIST_TOLERANCE);
  });
  for_each_distinct(finalists.copy(), [&](int c, Buffer<double> params) {
    if (!ends[c].params) {
      return;
    }
    const auto squares = model.squares(params, rows.buffer());
    if constexpr (C::trims) {
      if (sampled.rows().n == rows.n) {  // among more rows, one swap is too small to matter
        const double threshold = criterion.threshold(rows, squares, ends[c].threshold);
        Exchange<M>(model, criterion.weights(rows, squares, threshold, rows.buffer())).run(params);
        model.squares(params, squares);
      }
    }
    ends[c].threshold =
        criterion.solve_threshold(rows, squares, model.floor(params), ends[c].threshold);
    const double score = criterion.score(rows, squares, ends[c].threshold);
    if (score < infinity) {
      scores[c] = score;
    }
  });

  const auto best = std::min_element(scores.begin(), scores.end()) - scores.begin();
  if (scores[best] == infinity) {
    throw HandBack{};
  }
  Optimum end = ends[best];
  end.squares = model.squares(end.params, rows.buffer());
  end = converge(model, criterion, end, plan.max_iter, 0);
  end.threshold =
      criterion.solve_threshold(rows, end.squares, model.floor(end.params), end.threshold);
  for (const Optimum& finalist : ends) {
    end.converged &= finalist.converged;
  }
  double worst = 0;
  for (int c = 0; c < int(screened.size()) / n_params; ++c) {
    if (scores[c] < infinity) {
      worst = max(worst, scores[c]);
    }
  }
  return {end, worst / scores[best] - 1};
}

// Screens the elemental and deterministic starts, and polishes the finalists. Hands back an exact
// fit, and an ill-conditioned one, which the array code searches again in whitened coordinates.
template <class M, class C>
Found find_optimum(const Sample& sample, Array squared_radii, bool has_categories, const M& model,
                   const C& criterion, const Draws& draws, const Plan& plan) {
  const Rows& rows = model.rows();
  const auto [small, large] = row_samples<2>(rows, squared_radii, {plan.small, plan.large});
  const M ranking = on_rows(model, small);
  const M converging = on_rows(model, large);
  Subsets subsets = member_subsets(draws, rows);
  if (has_categories && rows.n > draws.n_listed) {
    subsets =
        SubsetMender(converging.table, draws.size).mended(subsets, draws.column(draws.size), large);
  }

  const Screen<M, C> screen(ranking, on_sample(criterion, rows, ranking.rows().n));
  const auto finalists =
      screen.finalists(model, subsets, central_halves(sample, ranking.rows()), plan);
  const Found found = polish(model, criterion, converging, finalists, plan);
  const Optimum& end = found.optimum;

  const auto weights = criterion.rough_weights(rows, end.squares, end.threshold, rows.buffer());
  const bool is_exact = !(end.threshold > model.floor(end.params));
  if (is_exact || model.is_ill_conditioned(end.params, weights, end.threshold)) {
    throw HandBack{};
  }
  return found;
}

}  // namespace robust
