// The checks that run on every fit with discrete columns.
// Python twins: _checks/levels.py and _checks/peaks.py.
#pragma once

#include "design.hpp"
#include "order.hpp"

namespace robust::inference {

// Whether no combination of the discrete columns Z has a `share` of its weight on far rows. That
// holds if Z' (share I - diag(is_far)) Z is positive definite.
inline bool has_no_split_level(const Member& member, Array is_discrete, double far, double share) {
  Design design(member);
  design.load([](int) { return splat<doubles>(1); });
  const Matrix moments =
      design.moments([&](int i) { return share - indicator<doubles>(member.u[i] > far); });
  const Buffer<int> chosen(member.k);
  int size = 0;
  for (int j = 0; j < member.k; ++j) {
    if (j < member.fit_intercept || is_discrete.get(j - member.fit_intercept)) {
      chosen[size] = j;
      ++size;
    }
  }
  const Matrix part{size, size};
  for (int i = 0; i < size; ++i) {
    for (int j = 0; j < size; ++j) {
      part(i, j) = moments(chosen[i], chosen[j]);
    }
  }
  return is_regular(part, member.negligible);
}

// The constants of _checks/peaks.py, which has their reasons under the same names in upper case.
struct PeakLimits {
  double apart, near, least_rows, level_share, slope_share, valley_end, least_part;
  Array centres;
};

// A fit against its rivals, each of which drops some columns and is recentred.
class Contest {
 public:
  Array gains, losses, is_close;  // for each centre, a value for each rival

  Contest(const Rows& rows, Array u, Array roots, const PeakLimits& limits)
      : rows_(rows), limits_(limits), u_(rows.read(u)), roots_(rows.buffer()) {
    rows.pad(roots ? roots_.assign(rows.read(roots)) : roots_.fill(splat<doubles>(1)), 1);
    used_ = rows.pad(rows.buffer().fill(splat<doubles>(1)), 0);
    in_valley_ = sum(rows, [&](int i) {
      return abs(u_[i]) >= limits.near && abs(u_[i]) < limits.valley_end ? used_[i] : doubles{};
    });
    for (double weight : scalars(rows.weights)) {
      has_whole_weights_ = has_whole_weights_ && weight == std::floor(weight);
    }
  }

  // The rival at `place`, whose dropped columns had added `terms` to the fit.
  void judge(int place, Values terms, bool drops_levels) const {
    Scope scope;
    const Values partial = rows_.buffer();
    assign(rows_, partial, [&](int i) { return u_[i] / roots_[i] + terms[i]; });
    if (!std::isfinite(sum(rows_, [&](int i) { return partial[i]; }))) {
      throw HandBack{};
    }
    const int n_centres = limits_.centres.size();
    for (int c = 0; c < n_centres; ++c) {
      const double amount = limits_.centres.get(c) * rows_.total;
      const double centre =
          quantile(rows_, partial, has_whole_weights_ ? std::ceil(amount) : amount);
      vote(c * (gains.size() / n_centres) + place, partial, centre, drops_levels);
    }
  }

 private:
  void vote(int place, Values partial, double centre, bool drops_levels) const {
    doubles gained{};
    doubles lost{};
    doubles shared{};
    doubles won{};  // by the fit, among the rows on which the two are far apart
    for (int i = 0; i < rows_.size(); ++i) {
      const doubles copies = rows_.weights ? rows_.weight(i) : used_[i];
      const doubles rival = (partial[i] - centre) * roots_[i];
      const doubles disputed = abs(rival - u_[i]) > limits_.apart ? copies : doubles{};
      const doubles near_fit = indicator<doubles>(abs(u_[i]) < limits_.near);
      const doubles near_rival = indicator<doubles>(abs(rival) < limits_.near);
      gained += abs(u_[i]) > limits_.apart ? disputed * near_rival : doubles{};
      lost += copies * near_fit * (1 - near_rival);
      shared += copies * near_fit * near_rival;
      won += disputed * near_fit;
    }
    const double for_rival = sum_of_lanes(gained);
    const double votes = for_rival + sum_of_lanes(lost);
    const double least = max(limits_.least_part * rows_.total, limits_.least_rows);
    const bool is_rival = sum_of_lanes(shared) >= least && sum_of_lanes(won) >= least;
    const double needed = drops_levels ? limits_.level_share * votes
                                       : max(limits_.slope_share * votes, 2 * in_valley_);
    gains.set(place, for_rival);
    losses.set(place, sum_of_lanes(lost));
    is_close.set(place, is_rival && for_rival >= max(needed, limits_.least_rows));
  }

  const Rows& rows_;
  const PeakLimits& limits_;
  Values u_, roots_, used_;
  double in_valley_ = 0;
  bool has_whole_weights_ = true;
};

// The rivals drop each column, the discrete ones, and all.
inline void judge_rivals(const Contest& contest, const Rows& rows, Array X, Array slopes,
                         Array is_discrete) {
  const int n_columns = slopes.size();
  const Values of_discrete = rows.buffer().fill(doubles{});
  const Values of_all = rows.buffer().fill(doubles{});
  for (int j = 0; j < n_columns; ++j) {
    Scope scope;
    const Values terms = rows.read(X.transposed()[j]);
    const double slope = slopes.get(j);
    const bool is_level = is_discrete.get(j);
    for (int i = 0; i < rows.size(); ++i) {
      terms[i] *= slope;
      of_all[i] += terms[i];
      of_discrete[i] += is_level ? terms[i] : doubles{};
    }
    contest.judge(j, terms, is_level);
    Team::check_interrupt();
  }
  contest.judge(n_columns, of_discrete, true);
  contest.judge(n_columns + 1, of_all, false);
}

}  // namespace robust::inference
