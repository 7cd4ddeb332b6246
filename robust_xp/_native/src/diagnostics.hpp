// The numbers of a summary beside its table.
// Python twins: _inference/diagnostics.py and _checks/unequal_spread.py.
#pragma once

#include "adjusted.hpp"

namespace robust::inference {

// scale sqrt(sum((chi - mean(chi))^2)) / sum(chi'(u) u). It overwrites the residuals u.
inline double scale_stderr(const Member& member, const Loss& loss, double c, Values u) {
  const double moment = scale_terms(member, loss, c, u);
  return member.scale * sqrt(member.sum([&](int i) { return square(u[i]); })) / moment;
}

// The weighted variance of the fitted values and the weighted mean of u^2, both in squared scales.
inline Pair<double> variance_parts(const Member& member, Values weights, Values fitted) {
  const double total = member.sum([&](int i) { return weights[i]; });
  auto mean = [&](auto term) {
    return member.sum([&](int i) { return weights[i] > 0 ? weights[i] * term(i) : doubles{}; }) /
           total;
  };
  const double centre = member.fit_intercept ? mean([&](int i) { return fitted[i]; }) : 0;
  return {mean([&](int i) { return square((fitted[i] - centre) / member.scale); }),
          mean([&](int i) { return square(member.u[i]); })};
}

struct SpreadLimits {
  double cap, least_hidden_share;
};

// The coefficient whose variance ratio R has the largest z-score, among those of which pooling
// hides enough.
struct WorstSpread {
  int coefficient;
  double z, ratio;
};

// R = 1 + sum(l e), for a coefficient's partial leverages l and the excess e of the capped squares.
inline WorstSpread worst_spread(const Refit& refit, const Design& design, SpreadLimits limits) {
  const Member& member = refit.member;
  const Values excess = relative_spreads(refit, design);
  member.fill(excess,
              [&](int i) { return at_most(square(refit.u[i] / excess[i]), square(limits.cap)); });
  const double total_df = member.sum([&](int i) { return refit.row_df(i) * refit.included(i); });
  const Values shares =
      member.values([&](int i) { return refit.row_df(i) * refit.included(i) / total_df; });
  const double mean_square = member.sum([&](int i) { return shares[i] * excess[i]; });
  member.fill(excess, [&](int i) { return excess[i] * (1 / mean_square) - 1; });
  const double variance = member.sum([&](int i) { return shares[i] * square(excess[i]); });
  const double squared_shares = member.sum([&](int i) { return square(shares[i]); });
  const Values pooled =
      member.values([&](int i) { return 1 - refit.own_share(refit.leverage[i]); });

  struct Sums {
    doubles total, squares, with_shares, with_excess, with_pooled;
  };
  const auto sums = Buffer<Sums>::zeros(member.k);
  const Matrix directions = design.express(identity(member.k), {1, member.k});
  design.multiply(directions, [&](int j, int i, doubles move) {
    const doubles counted = member.counts[i] * square(move);
    sums[j].total += counted;
    sums[j].squares += counted * square(move);
    sums[j].with_shares += counted * shares[i];
    sums[j].with_excess += counted * excess[i];
    sums[j].with_pooled += counted * pooled[i];
  });

  WorstSpread worst{0, -infinity, 0};
  for (int j = 0; j < member.k; ++j) {
    const double total = sum_of_lanes(sums[j].total);
    const double ratio = at_least(1 + sum_of_lanes(sums[j].with_excess) / total, 0);
    // sum((l - shares)^2), expanded.
    const double distance = sum_of_lanes(sums[j].squares) / square(total) -
                            2 * sum_of_lanes(sums[j].with_shares) / total + squared_shares;
    const double of_root = variance * at_least(distance, 0) / 9;  // the variance of R^(1/3)
    const double hidden = sum_of_lanes(sums[j].with_pooled) / total * per_size(ratio - 1, ratio);
    if (!std::isfinite(ratio + of_root)) {
      throw HandBack{};
    }
    double z = 0;
    if (hidden >= limits.least_hidden_share) {
      z = per_size(std::cbrt(ratio) - 1 + of_root, sqrt(of_root));
    }
    if (z > worst.z) {
      worst = {j, z, ratio};
    }
  }
  return worst;
}

}  // namespace robust::inference
