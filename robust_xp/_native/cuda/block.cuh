// What the threads of one block do together. REAL is float or double, by a compiler option.
//
// Every kernel is correct for any block size that is a power of two, and for contiguous arrays.
// None uses atomics, so a result does not change from run to run.

using real = REAL;
using Index = long long;

extern __shared__ double shared_memory[];

__device__ inline real* shared_reals() { return reinterpret_cast<real*>(shared_memory); }

// For kernels with one thread to an item: this thread's first item, and the step to its next.
__device__ inline Index first_item() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }
__device__ inline Index item_step() { return Index(gridDim.x) * blockDim.x; }

__device__ inline bool is_nan(real x) { return x != x; }
__device__ inline real not_a_number() { return real(nan("")); }

// As in the array code, these pass on a NaN in either argument.
__device__ inline real minimum(real a, real b) { return a < b || is_nan(a) ? a : b; }
__device__ inline real maximum(real a, real b) { return a > b || is_nan(a) ? a : b; }

// The order of a sort, in which NaN comes last.
__device__ inline bool precedes(real a, real b) { return a < b || (is_nan(b) && !is_nan(a)); }

// A position modulo n, as CuPy reads one that is out of range.
__device__ inline int wrapped(Index position, int n) {
  return int(0 <= position && position < n ? position : (position % n + n) % n);
}

struct Sum {
  __device__ real operator()(real a, real b) const { return a + b; }
};

struct Least {
  __device__ real operator()(real a, real b) const { return precedes(b, a) ? b : a; }
};

// Combine one value from each thread, and give all of them the result.
// `scratch` has a place for each thread, and is free again on return.
template <class Combine>
__device__ real reduce(real value, real* scratch, Combine combine) {
  scratch[threadIdx.x] = value;
  __syncthreads();
  for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
    if (threadIdx.x < half) {
      scratch[threadIdx.x] = combine(scratch[threadIdx.x], scratch[threadIdx.x + half]);
    }
    __syncthreads();
  }
  const real result = scratch[0];
  __syncthreads();
  return result;
}

template <class T>
__device__ void exchange(T& a, T& b) {
  const T first = a;
  a = b;
  b = first;
}

// Batcher's bitonic sort of `padded` values in shared memory, where `padded` is a power of two.
// If there are `places`, they move with the values and break ties, which makes the sort stable.
__device__ inline void bitonic_sort(real* values, int* places, int padded) {
  __syncthreads();
  for (int run = 2; run <= padded; run *= 2) {
    for (int gap = run / 2; gap > 0; gap /= 2) {
      for (int pair = threadIdx.x; pair < padded / 2; pair += blockDim.x) {
        const int i = 2 * pair - (pair & (gap - 1));
        const int j = i + gap;
        bool descends = precedes(values[j], values[i]);
        if (places && !descends && !precedes(values[i], values[j])) {
          descends = places[j] < places[i];
        }
        const bool must_ascend = (i & run) == 0;
        if (descends == must_ascend) {
          exchange(values[i], values[j]);
          if (places) {
            exchange(places[i], places[j]);
          }
        }
      }
      __syncthreads();
    }
  }
}

// A thread's own matrix in shared memory. The threads' entries alternate, to avoid bank conflicts.
struct OwnMatrix {
  int n_columns;

  __device__ real& operator()(int i, int j) const {
    return shared_reals()[(i * n_columns + j) * blockDim.x + threadIdx.x];
  }
};
