// Stacks of small symmetric systems, with one thread for each. As in the array code, elimination
// does not pivot, and a singular matrix gives NaN or infinity.

// solutions (count, size) of matrices (count, size, size) for vectors (count, size).
extern "C" __global__ void solve_systems(const real* matrices, const real* vectors, Index count,
                                         int size, real* solutions) {
  const OwnMatrix a{size + 1};  // the vector is its last column
  for (Index item = first_item(); item < count; item += item_step()) {
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j < size; ++j) {
        a(i, j) = matrices[(item * size + i) * size + j];
      }
      a(i, size) = vectors[item * size + i];
    }
    for (int k = 0; k < size; ++k) {
      for (int i = k + 1; i < size; ++i) {
        const real factor = a(i, k) / a(k, k);
        for (int j = k + 1; j <= size; ++j) {
          a(i, j) -= factor * a(k, j);
        }
      }
    }
    for (int k = size - 1; k >= 0; --k) {
      const real solution = a(k, size) / a(k, k);
      solutions[item * size + k] = solution;
      for (int i = 0; i < k; ++i) {
        a(i, size) -= a(i, k) * solution;
      }
    }
  }
}

// whiteners (count, size, size): the lower triangular W with W (A + R) W' = I, where R is the
// diagonal matrix of a ridge (count, size), or 0. With a ridge it also gives log det(A + R), and
// trace(R (A + R)^-1), which is about the number of directions in which A is singular.
extern "C" __global__ void whiten(const real* matrices, const real* ridge, Index count, int size,
                                  real* whiteners, real* logdets, real* traces) {
  const OwnMatrix a{size};
  for (Index item = first_item(); item < count; item += item_step()) {
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j < size; ++j) {
        a(i, j) = matrices[(item * size + i) * size + j];
      }
      if (ridge) {
        a(i, i) += ridge[item * size + i];
      }
    }
    real logdet = 0;
    real trace = 0;
    // The finished columns of W take the place of the columns that are eliminated.
    for (int k = 0; k < size; ++k) {
      const real root = sqrt(a(k, k));
      logdet += log(a(k, k));
      a(k, k) = 1;
      for (int j = 0; j < size; ++j) {
        a(k, j) /= root;
      }
      for (int i = k + 1; i < size; ++i) {
        a(i, k) = 0;
        for (int j = 0; j < size; ++j) {
          a(i, j) -= a(k, i) * a(k, j);
        }
      }
      for (int j = 0; j < size; ++j) {
        const real entry = j <= k ? a(k, j) : real(0);
        whiteners[(item * size + k) * size + j] = entry;
        if (ridge) {
          trace += ridge[item * size + j] * entry * entry;
        }
      }
    }
    if (ridge) {
      logdets[item] = logdet;
      traces[item] = trace;
    }
  }
}
