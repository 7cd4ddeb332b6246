// Each column is centred at its median and scaled by its MAD, and the design is then whitened.
// Python twin: _core/standardize.py.
#pragma once

#include "order.hpp"
#include "table.hpp"

namespace robust {

// One member as the user gave it, and how its coordinates are standardised.
struct Sample {
  Array X, y;
  Rows rows;
  Array centre, spread;

  int n_columns() const { return int(X.shape[1]); }
  int n_variables() const { return n_columns() + (y ? 1 : 0); }
  int first_variable() const { return centre.size() - n_variables(); }  // after the intercept
  Array variable(int j) const { return j < n_columns() ? X.transposed()[j] : y; }
};

struct Standardized {
  Array columns, transform, noise, squared_radii, tied_share;
};

// The sample's coordinates, a block of rows at a time so that X is read from memory once.
inline void copy_coordinates(const Sample& sample, Array columns) {
  constexpr int n_block = 512;
  constexpr int n_chunk = 16 * n_block;
  const int n = sample.X.size();
  const int skip = sample.first_variable();
  Team::for_each(ceil_div(n, n_chunk), double(n_chunk) * columns.size(), [&](int chunk) {
    double values[n_block];
    for (int first = chunk * n_chunk; first < std::min(n, (chunk + 1) * n_chunk);
         first += n_block) {
      for (int j = 0, count = std::min(n_block, n - first); j < columns.size(); ++j) {
        if (j < skip) {
          std::fill_n(values, count, 1.0);
        } else {
          sample.variable(j - skip).read(values, count, nullptr, first);
        }
        columns[j].write(values, count, nullptr, first);
      }
    }
  });
}

// Centres and scales column `j` in place, and returns the share of the weight tied at its centre.
// The scale is the median of the non-zero absolute deviations, so it is positive for a dummy column
// too.
inline double standardize_column(const Sample& sample, int j, Array column) {
  const Rows& rows = sample.rows;
  const auto x = rows.read(column);
  const auto deviations = rows.buffer();
  // Hand back a value that is not finite, or so large that a difference of two may not be.
  constexpr double largest = std::numeric_limits<double>::max() / 4;
  auto is_too_large = [&](int i) { return abs(x[i]) <= largest ? doubles{} : splat<doubles>(1); };
  if (sum(rows, is_too_large) > 0) {
    throw HandBack{};
  }

  const double centre =
      sample.first_variable() ? quantile(rows, x, rows.total / 2 - RANK_SLACK) : 0;
  rows.pad(assign(rows, x, [&](int i) { return x[i] - centre; }), 0);
  assign(rows, deviations, [&](int i) { return abs(x[i]); });
  const double untied = weight_above(rows, deviations, 0.0);
  if (!(untied > 0)) {
    throw HandBack{};
  }
  const double spread = quantile(rows, deviations, rows.total - untied / 2 - RANK_SLACK);
  if (!(spread > 0)) {
    throw HandBack{};
  }
  rows.write(assign(rows, x, [&](int i) { return x[i] / spread; }), column, 0);
  sample.centre.set(j, centre);
  sample.spread.set(j, spread);
  return max(0.0, 1 - untied / rows.total);
}

// w_i = min(1, TYPICAL_SQUARE q / |x_i|^2) for q coordinates, so that far rows cannot dominate the
// whitening. Hands back a member that has rows too far out for the dtype.
inline Buffer<doubles> whitening_weights(const Sample& sample, const Table& table,
                                         Array squared_radii) {
  const Precision precision = table.columns.precision();
  const double farthest = precision.choose(FARTHEST_SQUARED, FARTHEST_SQUARED_IN_FLOAT32);
  const double largest = square(precision.choose(LARGEST, LARGEST_IN_FLOAT32));
  const auto weights = table.rows.buffer();
  const auto radii = table.rows.buffer();
  const int skip = sample.first_variable();
  const int end = skip + sample.n_columns();
  table.for_each_block([&](Block block) {
    for (int i = 0; i < block.size; ++i) {
      doubles of_X{};
      for (int j = skip; j < end; ++j) {
        of_X += square<doubles>(block[j][i]);
      }
      const doubles whole = of_X + skip + (sample.y ? square<doubles>(block[end][i]) : doubles{});
      if (any((of_X > farthest) | (whole > largest))) {
        throw HandBack{};
      }
      weights[block.first + i] = 1 / at_least(of_X * (1 / (TYPICAL_SQUARE * table.size)), 1);
      radii[block.first + i] = at_most(whole, LARGEST_SQUARED_RADIUS);
    }
  });
  table.rows.write(radii, squared_radii, 0);
  return table.rows.pad(weights, 0);
}

// x <- L^-1 x in place for the first `n_design` coordinates, where L L' is their weighted second
// moment. Returns whether that was so ill-conditioned that another pass is needed.
inline bool whiten(const Table& table, Buffer<doubles> weights, int n_design,
                   Buffer<double> transform, Buffer<double> noise) {
  const double eps = table.columns.precision().epsilon();
  const double total = sum(table.rows, [&](int i) { return weights[i]; });
  const auto change = table.moments(weights);
  for (double& entry : change) {
    entry /= total;
  }
  const auto moments = change.copy();
  for (int j = 0; j < n_design; ++j) {
    change[on_diagonal(j)] += WHITENING_RIDGE * eps * (moments[on_diagonal(j)] + eps);
  }
  inverse_cholesky(change, n_design);
  multiply_lower(change, transform, n_design);

  bool is_ill_conditioned = false;
  const double most_inflation = std::pow(eps, WHITENING_POWER);
  for (int i = n_design - 1; i >= 0; --i) {
    double rounding = 0;
    for (int j = 0; j <= i; ++j) {
      rounding += abs(change[triangle(i) + j]) * noise[j];
    }
    if (!(rounding < DEPENDENT_NOISE)) {
      throw HandBack{};  // a collinear column
    }
    noise[i] = rounding;
    is_ill_conditioned |= square(change[on_diagonal(i)]) * moments[on_diagonal(i)] > most_inflation;
  }
  table.for_each_block([&](Block block) {
    doubles column[Block::n_vectors];
    const int first = block.first * lanes<doubles>;
    const int count = std::min(Block::n_rows, table.rows.n - first);
    for (int j = n_design - 1; j >= 0; --j) {  // the block may be the output itself
      for (int i = 0; i < block.size; i += unroll) {
        block.combine(&change[triangle(j)], j + 1, i).store(column + i);
      }
      table.columns[j].write(reinterpret_cast<double*>(column), count, table.rows.index.begin(),
                             first);
    }
  });
  return is_ill_conditioned;
}

// Returns whether X has enough ties to make many subsets singular.
inline bool standardize(const Sample& sample, const Standardized& out) {
  const Rows& rows = sample.rows;
  const int size = out.columns.size();
  const int skip = sample.first_variable();
  const int n_design = skip + sample.n_columns();
  if (rows.n <= n_design || rows.total <= n_design) {
    throw HandBack{};
  }
  copy_coordinates(sample, out.columns);
  if (skip) {
    sample.centre.set(0, 0);
    sample.spread.set(0, 1);
    if (rows.index) {
      rows.write(rows.read(out.columns[0]), out.columns[0], 0);
    }
  }
  Team::for_each(sample.n_variables(), 12.0 * rows.n, [&](int j) {
    const double tied = standardize_column(sample, skip + j, out.columns[skip + j]);
    if (j < sample.n_columns()) {
      out.tied_share.set(j, tied);
    }
  });

  const Buffer<double> noise(size);
  const Buffer<double> transform = Buffer<double>::zeros(triangle(size));
  for (int j = 0; j < size; ++j) {
    const double offset = abs(sample.centre.get(j)) / sample.spread.get(j);
    noise[j] = out.columns.precision().epsilon() * (NOISE + NOISE_PER_OFFSET * offset);
    transform[on_diagonal(j)] = 1;
  }
  Buffer<doubles> weights;
  for (int pass = 0; pass < MAX_WHITENINGS; ++pass) {
    const Table table(out.columns, rows);
    if (!pass) {
      weights = whitening_weights(sample, table, out.squared_radii);
    }
    if (!whiten(table, weights, n_design, transform, noise)) {
      break;
    }
  }
  write_lower(transform, out.transform);
  out.noise.assign(noise);
  const auto tied = out.tied_share.values();
  const double least = max(TIED_ROWS / rows.n_ranks(), TIED_PER_SUBSET / size);
  return std::any_of(tied.begin(), tied.end(), [&](double share) { return share > least; });
}

}  // namespace robust
