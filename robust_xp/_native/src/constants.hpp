// The constants of the array code, which gives their values and reasons under the same names. They
// arrive through `share_constants` in _native/loading.py.
#pragma once

#include "simd.hpp"

namespace robust {

// clang-format off
#define ROBUST_XP_CONSTANTS(X)                                                                     \
  X(RANK_SLACK) X(MOST_RANKS) X(TINY)                                                              \
  /* standardize */                                                                                \
  X(LARGEST) X(LARGEST_IN_FLOAT32) X(FARTHEST_SQUARED) X(FARTHEST_SQUARED_IN_FLOAT32)              \
  X(LARGEST_SQUARED_RADIUS) X(CROWD) X(NOISE) X(NOISE_PER_OFFSET) X(TYPICAL_SQUARE)                \
  X(DEPENDENT_NOISE) X(WHITENING_RIDGE) X(WHITENING_POWER) X(MAX_WHITENINGS) X(TIED_ROWS)          \
  X(TIED_PER_SUBSET)                                                                               \
  /* models */                                                                                     \
  X(FARTHEST_IN_FLOAT32) X(BOUND_IN_FLOAT32) X(LEAST_NOISE_IN_FLOAT32) X(RIDGE)                    \
  X(MOST_INFLATION) X(LEAST_THRESHOLD) X(UNDETERMINED_INFLATION) X(FLAT_SHARE) X(MOST_SHORTFALL)   \
  X(MOST_PRECISION)                                                                                \
  /* criteria */                                                                                   \
  X(COVER_MARGIN) X(COVER_MARGIN_IN_FLOAT32) X(TRIMMED_TRUNCATION) X(SMOOTH_TRUNCATION)            \
  X(LEAST_NEWTON_FACTOR) X(MOST_NEWTON_FACTOR) X(LEAST_BRACKETED_FACTOR) X(MOST_BRACKETED_FACTOR)  \
  X(SCALE_TOLERANCE) X(SCALE_TOLERANCE_IN_FLOAT32) X(MAX_SCALE_STEPS)                              \
  /* starts, categories and screening */                                                           \
  X(LARGEST_IN_STARTS) X(LEAST_SQUARED_RADIUS) X(LEAST_SPREAD) X(INDEPENDENCE) X(DISTINCT_AMONG)   \
  X(SAME_SCORE) X(RIDGE_POWER) X(LEAST_FREEDOM)                                                    \
  /* descent and search */                                                                         \
  X(OBJECTIVE_ROUNDING) X(TOLERANCE) X(TOLERANCE_IN_FLOAT32) X(LEAST_STEP_SIZE) X(NEAR_MINIMUM)    \
  X(STEP_GROWTH) X(MOST_STEP_SIZE) X(SADDLE_CHANGE) X(SADDLE_STEP_SIZE) X(FIRST_CHANGE)            \
  X(FINALIST_STEP_SIZE) X(FINALIST_TOLERANCE)                                                      \
  /* trimming */                                                                                   \
  X(SCORE_ROUNDING) X(STRETCH) X(STRETCH_ROWS) X(RELAXED_REFITS) X(BORDER_ROWS) X(TRIED_ROWS)      \
  X(MOST_EXCHANGES) X(LEAST_REMAINDER) X(LARGEST_COST) X(LEAST_DESIGN_RATIO) X(LEAST_GAIN)         \
  X(LEAST_GAIN_POWER)                                                                              \
  /* quantiles */                                                                                  \
  X(MINIMAX_PASSES) X(ROUGH_MINIMAX_STEPS) X(MINIMAX_STEPS) X(LEAST_ROUGH_NOISE)                   \
  /* regressions that need no search */                                                            \
  X(L1_RIDGE) X(L1_LEAST_WEIGHT) X(L1_BOLDNESS) X(GAP_BELOW_NOISE) X(WILD_RESIDUAL) X(ON_PLANE)    \
  /* projection */                                                                                 \
  X(LEAST_LENGTH) X(N_PURSUED) X(N_REFINEMENTS) X(FAR) X(SCORE_STEPS) X(PURSUIT_GAIN)              \
  X(PURSUIT_ROWS)
// clang-format on

#define ROBUST_XP_DECLARE(name) inline double name;
ROBUST_XP_CONSTANTS(ROBUST_XP_DECLARE)

// The dtype that the array code would compute in. It sets tolerances, even where doubles are used.
struct Precision {
  bool is_single;

  double choose(double in_float64, double in_float32) const {
    return is_single ? in_float32 : in_float64;
  }
  double epsilon() const { return choose(robust::epsilon<double>, robust::epsilon<float>); }
};

}  // namespace robust
