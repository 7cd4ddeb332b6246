// The most convincing split of the rows into a core and clusters on either side of it.
// Python twin: _subpopulations/splits.py.
#pragma once

#include "arguments.hpp"

namespace robust {

struct SplitRules {
  int n_row_starts, skew_steps, split_steps;
  double first_cut, least_gap, least_evidence, gap_start, gap_end, most_in_gap, least_side, tiny,
      resolution;
};

// Each row's scores, which have mean 0 and unit covariance over the rows that are split. They lie
// strip by strip, so that a pass reads them in order.
class Scores {
 public:
  const int dim;

  // The scores of rows that are not `used` are 0.
  Scores(const Table& table, Buffer<double> whitener, Buffer<doubles> used)
      : dim(table.size - 1), n_vectors_(int(used.size())), values_(size_t(n_vectors_) * dim) {
    table.for_each_block([&](Block block) {
      for (int i = 0; i < block.size; i += unroll) {
        for (int j = 0; j < dim; ++j) {
          unaligned* out = strip(block.first + i)[j];
          block.combine(&whitener[triangle(j + 1)], j + 2, i).store(out);
          for (int k = 0; k < unroll; ++k) {
            out[k] = used[block.first + i + k] > 0 ? doubles(out[k]) : doubles{};
          }
        }
      }
    });
  }

  double at(int row, int j) const {
    constexpr int n_rows = unroll * lanes<doubles>;
    return strip(row / n_rows * unroll).data[j * n_rows + row % n_rows];
  }

  // Calls `visit(i, a' s)` for each vector i of rows, with the direction a.
  template <class F>
  ALWAYS_INLINE void project(Buffer<double> direction, F visit) const {
    for (int i = 0; i < n_vectors_; i += unroll) {
      const Strip along = strip(i).combine(direction.begin(), dim, 0);
      visit(i, along.a);
      visit(i + 1, along.b);
      visit(i + 2, along.c);
      visit(i + 3, along.d);
    }
  }

  // Overwrites the direction a with the sum over the rows of `weight(i, a' s)` times s.
  template <class F>
  ALWAYS_INLINE void regress(Buffer<double> direction, Buffer<doubles> sums, F weight) const {
    sums.fill(doubles{});
    for (int i = 0; i < n_vectors_; i += unroll) {
      const Block block = strip(i);
      const Strip along = block.combine(direction.begin(), dim, 0);
      const Strip weights{weight(i, along.a), weight(i + 1, along.b), weight(i + 2, along.c),
                          weight(i + 3, along.d)};
      for (int j = 0; j < dim; ++j) {
        const Strip terms = weights.times(block[j]);
        sums[j] += terms.a + terms.b + terms.c + terms.d;
      }
    }
    for (int j = 0; j < dim; ++j) {
      direction[j] = sum_of_lanes(sums[j]);
    }
  }

 private:
  Block strip(int i) const {
    return {scalars(values_).begin() + size_t(i) * dim * lanes<doubles>, i, unroll,
            unroll * lanes<doubles>};
  }

  const int n_vectors_;
  const Buffer<doubles> values_;
};

struct Split {
  bool is_found;
  double in_gap;
  Buffer<doubles> positions;
  double offset;  // the position of a row that is not used
};

class Splitter {
 public:
  // `among` and `voters` are 0/1 weights.
  Splitter(const Scatter& model, Buffer<doubles> among, Buffer<doubles> voters, double least_core,
           const SplitRules& rules)
      : rows_(model.rows()),
        rules_(rules),
        least_core_(least_core),
        total_(sum(rows_, [&](int i) { return among[i]; })),
        n_votes_(sum(rows_, [&](int i) { return voters[i]; })),
        shares_(counted(among, 1 / total_)),
        votes_(counted(voters, 1)),
        whitener_(model.shape(fit(model, among, Buffer<double>(model.n_params()))).whitener),
        scores_(model.table, whitener_,
                assign(rows_, rows_.buffer(), [&](int i) { return among[i] + voters[i]; })) {}

  // The starts are the direction of the `hint`, the principal axes of the standardised columns,
  // which `transform` maps to the model's, and the most skewed directions near some rows.
  Split best(Buffer<doubles> hint, Array transform) const {
    const int dim = scores_.dim;
    const int first_row_start = 1 + dim;
    const int count = first_row_start + rules_.n_row_starts;
    const auto directions = Buffer<double>::zeros(size_t(count) * dim);
    scores_.regress(directions.part(0, dim), Buffer<doubles>(dim), [&](int i, doubles) {
      return shares_[i] > 0 ? shares_[i] * hint[i] : doubles{};
    });
    std::copy_n(principal_axes(transform).begin(), dim * dim, &directions[dim]);
    const auto starts = some_rows();
    const Buffer<Candidate> candidates(count);
    Team::for_each(count, double(rows_.n) * dim, [&](int c) {
      const auto direction = directions.part(c, dim);
      const Buffer<doubles> sums(dim);
      if (c >= first_row_start) {
        for (int j = 0; j < dim; ++j) {
          direction[j] = scores_.at(starts[c - first_row_start], j);
        }
        for (int step = 0; step < rules_.skew_steps; ++step) {
          scores_.regress(direction, sums, [&](int i, doubles x) { return x * x * shares_[i]; });
          make_unit(direction);
        }
      }
      candidates[c] = split_from(direction, sums);
    });
    int best = 0;
    for (int c = 1; c < count; ++c) {
      best = candidates[c].evidence > candidates[best].evidence ? c : best;
    }
    const double offset = candidates[best].offset;
    const auto positions = rows_.buffer();
    scores_.project(directions.part(best, dim),
                    [&](int i, doubles x) { positions[i] = x + offset; });
    const double in_gap = share_in_gap(positions, 1) + share_in_gap(positions, -1);
    const bool is_found =
        candidates[best].evidence > rules_.least_evidence && in_gap < rules_.most_in_gap;
    return {is_found, in_gap, positions, offset};
  }

 private:
  struct Candidate {
    double evidence, offset;
  };

  Buffer<doubles> counted(Buffer<doubles> flags, double gain) const {
    return assign(rows_, rows_.buffer(), [&](int i) {
      return flags[i] * gain * (rows_.weights ? rows_.weight(i) : splat<doubles>(1));
    });
  }

  void make_unit(Buffer<double> direction) const {
    const double length2 = dot(direction.begin(), direction.begin(), scores_.dim);
    const double gain = 1 / sqrt(length2 + square(rules_.tiny));
    for (double& entry : direction) {
      entry *= gain;
    }
  }

  // The eigenvectors of B B', where B maps the standardised columns to the scores.
  Buffer<double> principal_axes(Array transform) const {
    const int dim = scores_.dim;
    const Buffer<double> slopes(dim * dim), products(triangle(dim));
    for (int j = 0; j < dim; ++j) {
      const auto column = transform.transposed()[j + 1].values();
      for (int i = 0; i < dim; ++i) {
        slopes[i * dim + j] = dot(&whitener_[triangle(i + 1)], column.begin(), i + 2);
      }
    }
    for (int i = 0; i < dim; ++i) {
      for (int j = 0; j <= i; ++j) {
        products[triangle(i) + j] = dot(&slopes[i * dim], &slopes[j * dim], dim);
      }
    }
    return eigenvectors(products, dim, 16 * dim * epsilon<double>);
  }

  // Rows that are evenly spaced, by weight, in the order of distance.
  Buffer<int> some_rows() const {
    const Buffer<int> chosen(rules_.n_row_starts);
    Scope scope;
    const Buffer<int> places(rows_.n);
    const Buffer<float> radii(rows_.n);
    int n = 0;
    for (int i = 0; i < rows_.n; ++i) {
      double radius2 = 0;
      for (int j = 0; j < scores_.dim; ++j) {
        radius2 += square(scores_.at(i, j));
      }
      places[n] = i;
      radii[n] = float(at_most(radius2, std::numeric_limits<float>::max()));
      n += Rows::at(shares_, i) > 0;
    }
    const auto order = ascending(radii.part(0, n));
    int k = 0;
    double reached = rows_.weight_of(places[order[0]]);
    for (int c = 0; c < rules_.n_row_starts; ++c) {
      const double rank = std::floor(c * max(total_ - 1, 0.0) / (rules_.n_row_starts - 1) + 0.25);
      while (reached < rank + 0.5 && k + 1 < n) {
        ++k;
        reached += rows_.weight_of(places[order[k]]);
      }
      chosen[c] = places[order[k]];
    }
    return chosen;
  }

  // Regresses the labels on the scores and labels the rows by the fit, in turn. The `direction`
  // becomes the slopes, stretched so that a group's fitted values centre on its label.
  Candidate split_from(Buffer<double> direction, Buffer<doubles> sums) const {
    make_unit(direction);
    doubles skewness{};
    scores_.project(direction, [&](int i, doubles x) { skewness += x * x * x * shares_[i]; });
    const double side = sign(sum_of_lanes(skewness));
    for (double& entry : direction) {
      entry *= side;
    }
    // The label is 1 above `high`, and -1 below `low`.
    double high = rules_.first_cut;
    double low = -infinity;
    double mean = 0;
    double used = 0;
    double explained = 0;
    double votes = 0;
    double others = 0;
    for (int step = 0; step <= rules_.split_steps; ++step) {
      doubles of_shares[2] = {};
      doubles of_votes[2] = {};
      scores_.regress(direction, sums, [&](int i, doubles x) {
        const doubles above = x > high ? shares_[i] : doubles{};
        const doubles below = x < low ? shares_[i] : doubles{};
        of_shares[0] += above;
        of_shares[1] += below;
        of_votes[0] += x > high ? votes_[i] : doubles{};
        of_votes[1] += x < low ? votes_[i] : doubles{};
        return above - below;
      });
      mean = sum_of_lanes(of_shares[0] - of_shares[1]);
      used = sum_of_lanes(of_shares[0] + of_shares[1]);
      votes = sum_of_lanes(of_votes[0] - of_votes[1]);
      others = sum_of_lanes(of_votes[0] + of_votes[1]);
      explained = dot(direction.begin(), direction.begin(), scores_.dim) + rules_.tiny;
      const double stretch = (used - mean * mean) / explained;
      for (double& entry : direction) {
        entry *= stretch;
      }
      high = 0.5 - mean;
      low = -0.5 - mean;
    }
    const double variance = used - mean * mean;
    const double unexplained =
        clamp(1 - explained / (variance + rules_.tiny), rules_.resolution, 1 - rules_.resolution);
    const double in_core = n_votes_ - others;
    const double on_one_side = (others + abs(votes)) / 2;
    const double offset = on_one_side > in_core ? mean - sign(votes) : mean;
    const bool is_apart = 1 - unexplained > square(rules_.least_gap) * unexplained * variance;
    if (!(is_apart && max(in_core, on_one_side) >= least_core_ && variance > rules_.resolution)) {
      return {-infinity, offset};
    }
    return {max(evidence(unexplained, mean, used), -infinity), offset};
  }

  // Chernoff's bound for the Beta law of the share explained, times the entropy bound on the number
  // of labellings, as minus a logarithm.
  double evidence(double unexplained, double mean, double used) const {
    const double by_chance = scores_.dim / (total_ - 1);
    const double odds = log((1 - by_chance) / unexplained);
    const double divergence =
        (1 - by_chance) * odds + by_chance * log(by_chance / (1 - unexplained));
    double entropy = 0;
    for (double share : {1 - used, (used + mean) / 2, (used - mean) / 2}) {
      share = at_least(share, rules_.tiny);
      entropy -= share * log(share);
    }
    return (total_ - 1) / 2 * sign(odds) * divergence - total_ * entropy;
  }

  // The share of the rows in the gap on one side, if enough lie beyond it to be a cluster.
  double share_in_gap(Buffer<doubles> positions, double side) const {
    doubles leaving{}, beyond{};
    for (int i = 0; i < rows_.size(); ++i) {
      leaving += side * positions[i] > rules_.gap_start ? shares_[i] : doubles{};
      beyond += side * positions[i] > rules_.gap_end ? shares_[i] : doubles{};
    }
    return sum_of_lanes(beyond) > rules_.least_side ? sum_of_lanes(leaving - beyond) : 0;
  }

  static double sign(double x) { return int(x > 0) - int(x < 0); }

  const Rows& rows_;
  const SplitRules& rules_;
  const double least_core_, total_, n_votes_;
  const Buffer<doubles> shares_, votes_;  // with the rows' own weights
  const Buffer<double> whitener_;
  const Scores scores_;
};

inline void best_split_stack(nb::kwargs arguments) {
  Call call(arguments);
  const Models models(call);
  const SplitRules rules{
      call.integer("n_row_starts"), call.integer("skew_steps"), call.integer("split_steps"),
      call.number("first_cut"),     call.number("least_gap"),   call.number("least_evidence"),
      call.number("gap_start"),     call.number("gap_end"),     call.number("most_in_gap"),
      call.number("least_side"),    call.number("tiny"),        call.number("resolution")};
  const Array weights = call.input("row_weights");
  const Array transform = call.input("transform");
  const Array among = call.input("among");
  const Array voters = call.input("voters");
  const Array least_core = call.input("least_core");
  const Array hint = call.input("hint");
  const Array found = call.output("found");
  const Array positions = call.output("positions");
  const Array in_gap = call.output("in_gap");
  call.for_each_member(10 * n_products(models.columns), [&](int m) {
    const Rows rows = Rows::of(int(models.columns.shape[2]), weights[m]);
    const Scatter model{models.at(m, rows, false)};
    const Splitter splitter(model, rows.read(among[m]), rows.read(voters[m]), least_core.get(m),
                            rules);
    const Split split = splitter.best(rows.read(hint[m]), transform[m]);
    found.set(m, split.is_found);
    in_gap.set(m, split.in_gap);
    rows.write(split.positions, positions[m], split.offset);
  });
}

}  // namespace robust
