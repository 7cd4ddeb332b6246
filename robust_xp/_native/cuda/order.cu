// Order statistics along rows, with one block for each row. A row is read from memory once.

// Sort this block's row of x (rows, n) into shared memory.
__device__ inline void sort_own_row(const real* x, int n, int padded, int* places) {
  const real* row = x + Index(blockIdx.x) * n;
  real* values = shared_reals();
  for (int i = threadIdx.x; i < padded; i += blockDim.x) {
    values[i] = i < n ? row[i] : not_a_number();
    if (places) {
      places[i] = i;
    }
  }
  bitonic_sort(values, places, padded);
}

// sorted (rows, n): each row in ascending order.
extern "C" __global__ void sort_rows(const real* x, int n, int padded, real* sorted) {
  sort_own_row(x, n, padded, nullptr);
  for (int i = threadIdx.x; i < n; i += blockDim.x) {
    sorted[Index(blockIdx.x) * n + i] = shared_reals()[i];
  }
}

// order (rows, count): where each row's `count` smallest values are. Ties go to the first.
extern "C" __global__ void order_rows(const real* x, int n, int padded, int count, Index* order) {
  int* places = reinterpret_cast<int*>(shared_reals() + padded);
  sort_own_row(x, n, padded, places);
  for (int i = threadIdx.x; i < count; i += blockDim.x) {
    order[Index(blockIdx.x) * count + i] = places[i];
  }
}

// found (n_ranks, rows): each row's values at its member's ranks (n_ranks, members).
extern "C" __global__ void select_rows(const real* x, int n, int padded, const Index* ranks,
                                       int n_ranks, int members, real* found) {
  sort_own_row(x, n, padded, nullptr);
  const Index member = blockIdx.x / (gridDim.x / members);
  for (int i = threadIdx.x; i < n_ranks; i += blockDim.x) {
    const int rank = wrapped(ranks[Index(i) * members + member], n);
    found[Index(i) * gridDim.x + blockIdx.x] = shared_reals()[rank];
  }
}
