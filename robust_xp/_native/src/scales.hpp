// Maronna and Zamar's tau location and scale. Python twin: `tau_location_scale` in _core/scales.py.
#pragma once

#include "call.hpp"
#include "order.hpp"

namespace robust {

struct TauConstants {
  double location_cutoff, scale_cutoff, normal_mean_square;
};

// With z = (x - median) / MAD and the cut-offs c and k, the location in MADs is the mean m of z
// under the weights max(c^2 - z^2, 0)^2, and the squared scale is the mean of min((z - m)^2, k^2).
// It overwrites `x`, and hands back values that are not finite or whose differences may not be.
inline Pair<double> tau_location_scale(const Rows& rows, Buffer<doubles> x, TauConstants tau) {
  constexpr double largest = std::numeric_limits<float>::max() / 4;
  auto is_too_large = [&](int i) { return abs(x[i]) <= largest ? doubles{} : splat<doubles>(1); };
  if (sum(rows, is_too_large) > 0) {
    throw HandBack{};
  }
  const double centre = median(rows, x);
  const auto deviations = assign(rows, rows.buffer(), [&](int i) { return abs(x[i] - centre); });
  const double mad = median(rows, deviations);
  if (mad == 0) {
    return {centre, 0};
  }
  const double gain = 1 / mad;
  if (!(gain < infinity)) {
    throw HandBack{};
  }
  // Values beyond both cut-offs count the same wherever they are, and so the padding has no weight.
  const double far = tau.location_cutoff + tau.scale_cutoff;
  const auto z = assign(rows, x, [&](int i) { return clamp((x[i] - centre) * gain, -far, far); });
  rows.pad(z, far);
  const auto [total, moment] = sums(rows, [&](int i) {
    const doubles weight = square(at_least(square(tau.location_cutoff) - square(z[i]), 0));
    return Pair<doubles>{weight, weight * z[i]};
  });
  const double shift = moment / total;
  rows.pad(z, shift);
  const double cap = square(tau.scale_cutoff);
  const double capped = sum(rows, [&](int i) { return at_most(square(z[i] - shift), cap); });
  return {centre + mad * shift, mad * sqrt(capped / rows.total / tau.normal_mean_square)};
}

inline void tau_scales_stack(nb::kwargs arguments) {
  constexpr double cycles_per_row = 10;
  Call call(arguments);
  const Array values = call.input("values");
  const Array weights = call.input("row_weights");
  const Array location = call.output("location");
  const Array scale = call.output("scale");
  const TauConstants tau{call.number("location_cutoff"), call.number("scale_cutoff"),
                         call.number("normal_mean_square")};
  const int count = int(values.shape[1]);
  const int n = int(values.shape[2]);
  call.for_each_member(cycles_per_row * count * n, [&](int m) {
    const Rows rows = Rows::of(n, weights[m]);
    Team::for_each(count, cycles_per_row * n, [&](int j) {
      const auto found = tau_location_scale(rows, rows.read(values[m][j]), tau);
      location[m].set(j, found.first);
      scale[m].set(j, found.second);
    });
  });
}

}  // namespace robust
