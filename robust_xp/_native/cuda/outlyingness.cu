// Outlyingness along K directions for each member. The projections are never written to memory.
// columns is (members, size, n).

__device__ inline real projection(const real* direction, const real* z, int size, int n, int row) {
  real score = 0;
  for (int j = 0; j < size; ++j) {
    score += direction[j] * z[Index(j) * n + row];
  }
  return score;
}

__device__ inline real row_product(const OwnMatrix& a, int first, int second) {
  real sum = 0;
  for (int j = 0; j < a.n_columns; ++j) {
    sum += a(first, j) * a(second, j);
  }
  return sum;
}

// normals (members, K, size): the part of a generic vector (size) that is orthogonal to each
// subset (n_sets, K, size - 1) of the rows, by Gram-Schmidt. One thread does one subset.
extern "C" __global__ void subset_normals(const real* columns, const Index* subsets,
                                          const real* generic, real epsilon, Index count,
                                          int n_sets, int n_directions, int size, int n,
                                          real* normals) {
  const OwnMatrix a{size};
  const int last = size - 1;  // the row that holds the generic vector
  const int lengths = size;   // the row that holds the other rows' first squared lengths
  for (Index item = first_item(); item < count; item += item_step()) {
    const real* z = columns + item / n_directions * size * n;
    const Index* subset = subsets + item % (Index(n_sets) * n_directions) * last;
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j < size; ++j) {
        a(i, j) = i < last ? z[Index(j) * n + wrapped(subset[i], n)] : generic[j];
      }
      a(lengths, i) = row_product(a, i, i);
    }
    for (int k = 0; k < last; ++k) {
      const real length2 = row_product(a, k, k);
      if (length2 <= epsilon * a(lengths, k)) {
        continue;  // the row depends on those before it
      }
      for (int i = k + 1; i < size; ++i) {
        const real factor = row_product(a, i, k) / length2;
        for (int j = 0; j < size; ++j) {
          a(i, j) -= factor * a(k, j);
        }
      }
    }
    for (int j = 0; j < size; ++j) {
      normals[item * size + j] = a(last, j);
    }
  }
}

// The absolute deviation from the centre at a rank, counting from 0, among `count` sorted values.
// The rank + 1 values nearest the centre are neighbours, so it is the least radius of such a
// window, and needs no second sort.
__device__ inline real ranked_deviation(const real* sorted, int count, real centre, int rank,
                                        real* scratch) {
  real least = not_a_number();
  for (int i = threadIdx.x; i + rank < count; i += blockDim.x) {
    least = Least()(least, maximum(fabs(sorted[i] - centre), fabs(sorted[i + rank] - centre)));
  }
  return reduce(least, scratch, Least());
}

// medians and mads (members, K) of the projections on directions (members, K, size), over the
// n_used (members) rows that are valid (members, n), or all if that is null. A MAD is the mean of
// the absolute deviations at the ranks low and high (members). One block does one direction.
extern "C" __global__ void median_and_mad(const real* directions, const real* columns,
                                          const bool* valid, const Index* n_used, const Index* low,
                                          const Index* high, int n_directions, int size, int n,
                                          int padded, real* medians, real* mads) {
  const Index item = blockIdx.x;
  const Index member = item / n_directions;
  const real* z = columns + member * size * n;
  real* scores = shared_reals();
  real* scratch = scores + padded;
  for (int row = threadIdx.x; row < padded; row += blockDim.x) {
    const bool is_used = row < n && (!valid || valid[member * n + row]);
    scores[row] = is_used ? projection(directions + item * size, z, size, n, row) : not_a_number();
  }
  bitonic_sort(scores, nullptr, padded);
  const int count = valid ? int(n_used[member]) : n;
  const real median = scores[(count - 1) / 2] / 2 + scores[count / 2] / 2;
  const real first = ranked_deviation(scores, count, median, wrapped(low[member], n), scratch);
  const real second = ranked_deviation(scores, count, median, wrapped(high[member], n), scratch);
  if (threadIdx.x == 0) {
    medians[item] = median;
    mads[item] = first / 2 + second / 2;
  }
}

// largest (members, n) = max |v'z| over views (members, K, size). One thread does one row.
extern "C" __global__ void largest_scores(const real* views, const real* columns, Index count,
                                          int n_views, int size, int n, real* largest) {
  for (Index item = first_item(); item < count; item += item_step()) {
    const Index member = item / n;
    const real* z = columns + member * size * n;
    real most = 0;
    for (int k = 0; k < n_views; ++k) {
      const real* view = views + (member * n_views + k) * size;
      most = maximum(most, fabs(projection(view, z, size, n, int(item % n))));
    }
    largest[item] = most;
  }
}
