// Two ways to hold a value for each row in vectors, and sums over the rows in either.
// Python twin: _core/rows.py.
//
// `Value` is what a sum gives. Each row counts as often as its frequency weight says.
#pragma once

#include "linalg.hpp"
#include "threads.hpp"

namespace robust {

constexpr int unroll = 4;  // vectors in flight, which hides the latency of an addition

// One candidate in float64, with consecutive rows in the lanes. Omitted rows are left out.
struct Rows {
  using V = doubles;
  using Value = double;

  int n;
  Buffer<int> index{};        // where the rows are in the arrays; empty if those are the first n
  Buffer<doubles> weights{};  // empty if all are 1
  double total = n;           // the sum of the weights
  double lightest = 1;        // the least weight

  // The rows of one member, from weights that may be None or boolean.
  static Rows of(int n_given, Array given) {
    if (!given) {
      return {n_given};
    }
    Rows rows{0, Buffer<int>(n_given)};
    const auto weights = given.values();
    bool is_plain = true;
    for (int i = 0; i < n_given; ++i) {
      rows.index[rows.n] = i;
      rows.n += weights[i] > 0;
      is_plain &= weights[i] == 0 || weights[i] == 1;
    }
    if (!rows.n) {
      throw HandBack{};
    }
    if (rows.n == n_given) {
      rows.index = {};
    }
    rows.total = rows.n;
    if (is_plain) {
      return rows;
    }
    rows.weights = rows.read(given);
    rows.total = 0;
    rows.lightest = infinity;
    for (double weight : scalars(rows.weights).part(0, rows.n)) {
      rows.total += weight;
      rows.lightest = min(rows.lightest, weight);
    }
    return rows;
  }

  // Some of these rows, each counted once.
  Rows sample(Buffer<int> chosen) const {
    Rows rows{int(chosen.size()), chosen.copy()};
    for (int& row : rows.index) {
      row = place(row);
    }
    return rows;
  }

  int size() const { return ceil_div(n, lanes<V>); }
  // Into how many equal parts the weight is cut for drawing: one for each repeated row.
  int n_ranks() const { return std::max(n, int(std::nearbyint(min(total, MOST_RANKS)))); }
  int place(int row) const { return index ? index[row] : row; }
  double weight_of(int row) const { return weights ? scalars(weights)[row] : 1; }
  V weight(int i) const { return weights[i]; }

  // A value for each row. Whatever fills it puts 0 past the last row, which adds to no sum.
  Buffer<V> buffer() const {
    const Buffer<V> x(std::max(ceil_div(size(), unroll), 1) * unroll);
    for (int i = 1; i <= unroll; ++i) {
      x[x.size() - i] = V{};
    }
    return x;
  }
  Buffer<V> pad(Buffer<V> x, double value) const {
    std::fill(scalars(x).begin() + n, scalars(x).end(), value);
    return x;
  }
  Buffer<V> read(Array all) const {
    const auto x = buffer();
    all.read(scalars(x).begin(), n, index.begin());
    return pad(x, 0);
  }
  void write(Buffer<V> x, Array all, double omitted) const {
    if (index) {
      for (int i = 0; i < all.size(); ++i) {
        all.set(i, omitted);
      }
    }
    all.write(scalars(x).begin(), n, index.begin());
  }

  static V spread(Value x) { return splat<V>(x); }
  template <class F>
  static Value reduce(V x, F combine) {
    return fold(x, combine);
  }
  static Value at(Buffer<V> x, int row) { return scalars(x)[row]; }
};

// A vector for each row, with a candidate in each lane.
template <class T>
struct Lanes {
  using V = Vector<T>;
  using Value = V;

  int n;
  Buffer<T> weights;
  double total, lightest;

  explicit Lanes(const Rows& rows) : n(rows.n), total(rows.total), lightest(rows.lightest) {
    if (!rows.weights) {
      return;
    }
    weights = Buffer<T>::zeros(padded_size());
    std::copy_n(scalars(rows.weights).begin(), n, weights.begin());
  }

  int size() const { return n; }
  V weight(int i) const { return splat<V>(T(weights[i])); }
  int padded_size() const { return ceil_div(n, Multiplier<T>::tile) * Multiplier<T>::tile; }
  Buffer<V> buffer() const { return Buffer<V>(padded_size()); }

  static V spread(Value x) { return x; }
  template <class F>
  static Value reduce(V x, F) {
    return x;
  }
  static Value at(Buffer<V> x, int row) { return x[row]; }
};

template <class V>
struct Pair {
  V first, second;
};

// `state = add(state, i)` over the vectors, in interleaved chains that `merge` then joins.
template <class State, class F, class G>
ALWAYS_INLINE State accumulate(int size, State start, F add, G merge) {
  State a = start;
  State b = start;
  State c = start;
  State d = start;
  int i = 0;
  for (; i + unroll <= size; i += unroll) {
    a = add(a, i);
    b = add(b, i + 1);
    c = add(c, i + 2);
    d = add(d, i + 3);
  }
  for (; i < size; ++i) {
    a = add(a, i);
  }
  return merge(merge(a, b), merge(c, d));
}

// The weighted sum of `term(i)`.
template <class R, class F>
typename R::Value sum(const R& rows, F term) {
  using V = typename R::V;
  auto weighted = [&](V total, int i) { return total + rows.weight(i) * term(i); };
  auto plain = [&](V total, int i) { return total + term(i); };
  return R::reduce(rows.weights ? accumulate(rows.size(), V{}, weighted, plus)
                                : accumulate(rows.size(), V{}, plain, plus),
                   plus);
}

// The same for a Pair of terms.
template <class R, class F>
Pair<typename R::Value> sums(const R& rows, F terms) {
  typename R::V first{}, second{};
  if (rows.weights) {
    for (int i = 0; i < rows.size(); ++i) {
      const auto [a, b] = terms(i);
      first += rows.weight(i) * a;
      second += rows.weight(i) * b;
    }
  } else {
    for (int i = 0; i < rows.size(); ++i) {
      const auto [a, b] = terms(i);
      first += a;
      second += b;
    }
  }
  return {R::reduce(first, plus), R::reduce(second, plus)};
}

template <class R, class F>
Buffer<typename R::V> assign(const R& rows, Buffer<typename R::V> out, F value) {
  for (int i = 0, size = rows.size(); i < size; ++i) {
    out[i] = value(i);
  }
  return out;
}

}  // namespace robust
