// A candidate's squares, score, weights and moments, with one block for each of the K candidates
// of each member. columns is (members, size, n), and frequency (members, n) or null for all ones.

__device__ inline real frequency_of(const real* frequency, Index member, int n, int row) {
  return frequency ? frequency[member * n + row] : real(1);
}

// squares (members, K, n) = factor |A z|^2, where A is a candidate's matrix (height, size) without
// its first `skipped` rows. factors is (members, K) or null. Given caps (members), it writes no
// squares, but only scores (members, K) = sum of min(square, cap).
extern "C" __global__ void squared_norms(const real* matrices, const real* factors,
                                         const real* columns, const real* frequency,
                                         const real* caps, int n_candidates, int height,
                                         int skipped, int size, int n, real* squares,
                                         real* scores) {
  const Index candidate = blockIdx.x;
  const Index member = candidate / n_candidates;
  const real* matrix = matrices + candidate * height * size;
  const real* z = columns + member * size * n;
  real score = 0;
  for (int row = threadIdx.x; row < n; row += blockDim.x) {
    real square = 0;
    for (int i = skipped; i < height; ++i) {
      real residual = 0;
      for (int j = 0; j < size; ++j) {
        residual += matrix[i * size + j] * z[j * n + row];
      }
      square += residual * residual;
    }
    if (factors) {
      square *= factors[candidate];
    }
    if (caps) {
      score += frequency_of(frequency, member, n, row) * minimum(square, caps[member]);
    } else {
      squares[candidate * n + row] = square;
    }
  }
  if (caps) {
    score = reduce(score, shared_reals(), Sum());
    if (threadIdx.x == 0) {
      scores[candidate] = score;
    }
  }
}

// totals (members, K) = sum of min(square, threshold).
extern "C" __global__ void truncated_sums(const real* squares, const real* thresholds,
                                          const real* frequency, int n_candidates, int n,
                                          real* totals) {
  const Index candidate = blockIdx.x;
  const Index member = candidate / n_candidates;
  real total = 0;
  for (int row = threadIdx.x; row < n; row += blockDim.x) {
    const real square = minimum(squares[candidate * n + row], thresholds[candidate]);
    total += frequency_of(frequency, member, n, row) * square;
  }
  total = reduce(total, shared_reals(), Sum());
  if (threadIdx.x == 0) {
    totals[candidate] = total;
  }
}

// A piecewise polynomial loss of t = square / threshold, as `PiecewisePolynomial._table` gives it.
struct Loss {
  enum Function { rho, slope, curvature };

  const real* table;  // (3, n_pieces, width)
  int n_pieces;
  int width;
  bool is_even;  // whether the polynomials are in t, and not in its root

  __device__ real operator()(int function, real t) const {
    // A piece is its end, its multiple of 1 / x, its degree and its coefficients from the highest.
    const real* piece = table + function * n_pieces * width;
    for (int i = 1; i < n_pieces && t >= piece[0]; ++i) {
      piece += width;
    }
    const real x = is_even ? t : sqrt(t);
    const int degree = int(piece[2]);
    real value = piece[3];
    for (int i = 1; i <= degree; ++i) {
      value = value * x + piece[3 + i];
    }
    return piece[1] == 0 ? value : value + piece[1] / x;
  }
};

// totals (members, K) = sum of rho(t). With moments, also the sum of t rho'(t), for a bounded loss.
extern "C" __global__ void loss_sums(const real* squares, const real* thresholds,
                                     const real* frequency, const real* table, int n_pieces,
                                     int width, int is_even, int n_candidates, int n, real* totals,
                                     real* moments) {
  const Loss loss{table, n_pieces, width, is_even != 0};
  const Index candidate = blockIdx.x;
  const Index member = candidate / n_candidates;
  const real inverse = 1 / thresholds[candidate];
  real total = 0;
  real moment = 0;
  for (int row = threadIdx.x; row < n; row += blockDim.x) {
    const real copies = frequency_of(frequency, member, n, row);
    real t = squares[candidate * n + row] * inverse;
    if (moments) {
      t = minimum(t, 1);
      moment += copies * t * maximum(loss(Loss::slope, t), 0);
    }
    total += copies * loss(Loss::rho, t);
  }
  total = reduce(total, shared_reals(), Sum());
  if (moments) {
    moment = reduce(moment, shared_reals(), Sum());
  }
  if (threadIdx.x == 0) {
    totals[candidate] = total;
    if (moments) {
      moments[candidate] = moment;
    }
  }
}

// weights (members, K, n) = rho'(t) / top_slope, or the curvature in the same units.
extern "C" __global__ void loss_weights(const real* squares, const real* thresholds,
                                        const real* table, int n_pieces, int width, int is_even,
                                        int is_curvature, real top_slope, int n, real* weights) {
  const Loss loss{table, n_pieces, width, is_even != 0};
  const Index candidate = blockIdx.x;
  const real inverse = 1 / thresholds[candidate];
  for (int row = threadIdx.x; row < n; row += blockDim.x) {
    const real t = squares[candidate * n + row] * inverse;
    const real value = loss(is_curvature ? Loss::curvature : Loss::slope, t) / top_slope;
    weights[candidate * n + row] = is_curvature ? value : minimum(maximum(value, 0), 1);
  }
}

// moments (members, K, size, size) = sum of w z z' over `length` rows. Either those are all rows,
// with weights (members, K, n), or they are subsets (n_sets, K, length), each with weight 1.
// n_sets is 1 if the members share the subsets.
extern "C" __global__ void sum_moments(const real* columns, const real* weights,
                                       const Index* subsets, int n_sets, int n_candidates,
                                       int length, int size, int n, real* moments) {
  const Index candidate = blockIdx.x;
  // Summing in parts keeps the rounding error below the ridge that the models add.
  constexpr int rows_in_part = 32;
  const Index subset = candidate % (Index(n_sets) * n_candidates);
  const real* z = columns + candidate / n_candidates * size * n;
  for (int entry = threadIdx.x; entry < size * size; entry += blockDim.x) {
    // Both triangles multiply in the same order, so the result is exactly symmetric.
    const int i = entry / size;
    const int j = entry % size;
    const real* first = z + Index(i < j ? i : j) * n;
    const real* second = z + Index(i < j ? j : i) * n;
    real sum = 0;
    for (int start = 0; start < length; start += rows_in_part) {
      real part = 0;
      for (int k = start; k < length && k < start + rows_in_part; ++k) {
        const int row = subsets ? wrapped(subsets[subset * length + k], n) : k;
        const real weight = weights ? weights[candidate * n + k] : real(1);
        part += weight * first[row] * second[row];
      }
      sum += part;
    }
    moments[candidate * size * size + entry] = sum;
  }
}
