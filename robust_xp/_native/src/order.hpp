// Order statistics by counting, which needs no branch on the values and so runs in lanes.
// Python twin: _backend/order.py.
//
// Ranks count weight from the top, so padding at or below every value changes none.
#pragma once

#include <numeric>

#include "constants.hpp"
#include "rows.hpp"
#include "threads.hpp"

namespace robust {

// sum_i w_i [x_i > bound].
template <class R>
typename R::Value weight_above(const R& rows, Buffer<typename R::V> x, typename R::Value bound) {
  using V = typename R::V;
  const V limit = R::spread(bound);
  if (rows.weights) {
    auto add = [&](V total, int i) { return total + (x[i] > limit ? rows.weight(i) : V{}); };
    return R::reduce(accumulate(rows.size(), V{}, add, plus), plus);
  }
  // A vector comparison gives -1 for true, so subtracting it counts.
  auto add = [&](Mask<V> count, int i) { return count - (x[i] > limit); };
  return R::reduce(from_counts<V>(accumulate(rows.size(), Mask<V>{}, add, plus)), plus);
}

// The largest value up to `high`, and the smallest above `low`.
template <class R>
Pair<typename R::Value> ends(const R& rows, Buffer<typename R::V> x, typename R::Value high,
                             typename R::Value low) {
  using V = typename R::V;
  const V top = R::spread(high);
  const V bottom = R::spread(low);
  const V far = splat<V>(infinity);
  const auto [largest, smallest] = accumulate(
      rows.size(), Pair<V>{-far, far},
      [&](Pair<V> found, int i) {
        return Pair<V>{max(or_nan(x[i], x[i] > top), found.first),
                       min(or_nan(x[i], x[i] <= bottom), found.second)};
      },
      [](Pair<V> a, Pair<V> b) { return Pair<V>{max(a.first, b.first), min(a.second, b.second)}; });
  return {R::reduce(largest, greater), R::reduce(smallest, lesser)};
}

// Where to start looking for a quantile, and about how far the values there spread.
template <class Value>
struct Guess {
  Value value, spread;
  Value resolution{};  // values this close count as tied
};

// The median of five evenly spaced rows, and 3 times their interquartile range.
template <class R>
Guess<typename R::Value> guess_median(const R& rows, Buffer<typename R::V> x) {
  typename R::Value five[5];
  for (int i = 0; i < 5; ++i) {
    five[i] = R::at(x, int(int64_t(rows.n) * (2 * i + 1) / 10));
  }
#pragma GCC unroll 4
  for (int i = 1; i < 5; ++i)
#pragma GCC unroll 4
    for (int j = i; j > 0; --j) {
      const auto low = min(five[j - 1], five[j]);
      five[j] = max(five[j - 1], five[j]);
      five[j - 1] = low;
    }
  return {five[2], 3 * (five[3] - five[1])};
}

// With W(b) the weight above b: the smallest value x with W(x) <= `beyond`, and the same for
// `then_beyond`, which is less by at most the lightest row's weight.
//
// The secant method on W, safeguarded by regula falsi, runs until an end of the bracket lies in a
// gap next to the wanted value. One more pass then reads that value off.
template <class R>
Pair<typename R::Value> from_top(const R& rows, Buffer<typename R::V> x, double beyond,
                                 double then_beyond, Guess<typename R::Value> guess) {
  using Value = typename R::Value;
  constexpr int most_steps = 10000;
  // From this step on, ties or heavy rows are the likely reason to have found no gap.
  const int first_tie_check = rows.weights ? 5 : 9;
  const Value far = splat<Value>(infinity);
  const Value lightest = splat<Value>(rows.lightest);
  const Value target = splat<Value>(beyond);
  const Value then_target = splat<Value>(then_beyond);
  const Value aim = (target + then_target + lightest) / 2;
  const Value enough_above = then_beyond == beyond ? -far : then_target - lightest;

  // The value is in (low, high], where W is `above_low` and `above_high`. The next trial bound lies
  // in [left, right], which the check for ties narrows to values of x.
  Value low = -far;
  Value high = far;
  Value left = low;
  Value right = high;
  Value above_low = splat<Value>(rows.total);
  Value above_high{};
  Value bound = guess.value;
  Value last_bound = bound - guess.spread;
  Value last_above{};
  Mask<Value> is_tied{};
  for (int step = 0;; ++step) {
    const Value above = weight_above(rows, x, bound);
    // A lane that is done goes on, which does no harm: its bounds can only close in.
    const auto is_low = (above > target) & (bound > low);
    const auto is_high = (above <= target) & (bound < high);
    low = is_low ? bound : low;
    left = is_low ? bound : left;
    above_low = is_low ? above : above_low;
    high = is_high ? bound : high;
    right = is_high ? bound : right;
    above_high = is_high ? above : above_high;
    auto is_done = is_tied | (target - above_high < lightest) |
                   ((above_low - lightest <= target) & (above_high > enough_above));
    if (!any(!is_done)) {
      break;
    }

    const Value passed =
        step ? max(abs(above - last_above), lightest / 2) : splat<Value>(rows.total);
    const Value secant = bound + (above - aim) / passed * abs(bound - last_bound);
    const Value share = (above_low - aim) / (above_low - above_high);
    auto is_inside = [&](Value value) { return (value > left) & (value < right); };
    last_bound = bound;
    last_above = above;
    bound = is_inside(secant) ? secant : left + (right - left) * share;
    const bool is_check_due = step >= first_tie_check && (step - first_tie_check) % 2 == 0;
    if (any(!(is_inside(bound) | is_done)) || is_check_due) {
      const auto [largest, smallest] = ends(rows, x, high, low);
      is_tied |= !(largest - smallest > guess.resolution);
      if (!any(!(is_done | is_tied)) && then_beyond == beyond) {
        return {above_low - lightest <= target ? smallest : largest, largest};
      }
      if (!any(!(is_done | is_tied))) {
        break;
      }
      left = smallest;
      right = largest;
      bound = left + (right - left) * share;
      bound = is_inside(bound) ? bound : left;
    }
    if (step == most_steps) {
      throw HandBack{};
    }
  }
  const auto is_at_high = is_tied | (target - above_high < lightest);
  const auto [largest, smallest] = ends(rows, x, high, is_at_high ? high : low);
  return {is_at_high ? largest : smallest, above_high <= then_target ? largest : smallest};
}

// total - amount: a rank from the bottom as a rank from the top.
template <class R>
double beyond(const R& rows, double amount) {
  const double rest = clamp(rows.total - amount, 0, rows.total - rows.lightest / 2);
  return rows.weights ? rest : std::floor(rest);
}

// The smallest value at or below which lies an `amount` of the weight.
template <class R>
typename R::Value quantile(const R& rows, Buffer<typename R::V> x, double amount,
                           Guess<typename R::Value> guess) {
  return from_top(rows, x, beyond(rows, amount), beyond(rows, amount), guess).first;
}

// The mean of two neighbouring quantiles.
template <class R>
typename R::Value midpoint(const R& rows, Buffer<typename R::V> x, double amount,
                           double next_amount, Guess<typename R::Value> guess) {
  const double first = beyond(rows, amount);
  const double second = beyond(rows, next_amount);
  if (first - second > rows.lightest * (1 + 1e-9)) {
    return quantile(rows, x, amount, guess) / 2 + quantile(rows, x, next_amount, guess) / 2;
  }
  const auto [low, high] = from_top(rows, x, first, second, guess);
  return first == second ? low : low / 2 + high / 2;
}

template <class R>
typename R::Value median(const R& rows, Buffer<typename R::V> x, Guess<typename R::Value> guess) {
  return midpoint(rows, x, rows.total / 2 - RANK_SLACK, rows.total / 2 + RANK_SLACK, guess);
}

// For values of either sign, whose padding is lowered while they are counted.
inline double quantile(const Rows& rows, Buffer<doubles> x, double amount) {
  const double found = quantile(rows, rows.pad(x, -infinity), amount, guess_median(rows, x));
  rows.pad(x, 0);
  return found;
}
inline double median(const Rows& rows, Buffer<doubles> x) {
  const double found = median(rows, rows.pad(x, -infinity), guess_median(rows, x));
  rows.pad(x, 0);
  return found;
}

// A stable argsort of non-negative floats, whose bits order as integers do. It counts comparisons
// for short arrays, and is a radix sort for long ones.
inline Buffer<int> ascending(Buffer<float> x) {
  constexpr int most_to_compare = 256;
  constexpr int digit_bits = 8;
  constexpr int n_digits = 1 << digit_bits;
  const int n = int(x.size());
  Buffer<int> order(n);
  Scope scope;
  Buffer<uint32_t> keys(n);
  std::memcpy(keys.begin(), x.begin(), n * sizeof(float));
  if (n <= most_to_compare) {
    for (int i = 0; i < n; ++i) {
      int rank = 0;
      for (int j = 0; j < i; ++j) {
        rank += keys[j] <= keys[i];
      }
      for (int j = i; j < n; ++j) {
        rank += keys[j] < keys[i];
      }
      order[rank] = i;
    }
    return order;
  }
  Buffer<uint64_t> items(n), sorted(n);
  for (int i = 0; i < n; ++i) {
    items[i] = uint64_t(keys[i]) << 32 | i;
  }
  for (int shift = 32; shift < 64; shift += digit_bits) {
    int starts[n_digits] = {};
    for (uint64_t item : items) {
      ++starts[(item >> shift) % n_digits];
    }
    std::exclusive_scan(starts, starts + n_digits, starts, 0);
    for (uint64_t item : items) {
      int& place = starts[(item >> shift) % n_digits];
      sorted[place] = item;
      ++place;
    }
    std::swap(items, sorted);
  }
  for (int i = 0; i < n; ++i) {
    order[i] = int(uint32_t(items[i]));
  }
  return order;
}

// The indices of the `count` smallest values, unsorted. Ties go to the first.
template <class T>
Buffer<int> smallest(Buffer<T> x, int count) {
  const Rows all{int(x.size())};
  count = std::min(count, all.n);
  const Buffer<int> places(all.n + 1);
  if (!count) {
    return places.part(0, 0);
  }
  const auto copy = all.buffer();
  std::copy(x.begin(), x.end(), scalars(copy).begin());
  const double last = quantile(all, copy, count - RANK_SLACK);
  // Every index is written, and kept only if `found` advances, which avoids a mispredicted branch.
  int found = 0;
  for (int i = 0; i < all.n; ++i) {
    places[found] = i;
    found += x[i] < last;
  }
  for (int i = 0; i < all.n && found < count; ++i) {
    places[found] = i;
    found += x[i] == last;
  }
  return places.part(0, found);
}

}  // namespace robust
