// Small symmetric and triangular matrices, stored as their lower triangles, row by row.
// Python twin: _backend/linalg.py.
//
// An entry is a number, or a vector with a candidate in each lane. Nothing pivots or throws.
#pragma once

#include "array.hpp"

namespace robust {

// Where row `i` starts, which is also the number of entries in a matrix of size `i`.
constexpr int triangle(int i) { return i * (i + 1) / 2; }
constexpr int on_diagonal(int i) { return triangle(i) + i; }

// Calls `body(size)`. A small size arrives as a constant, so that loops as short as it unroll.
template <class F>
ALWAYS_INLINE void with_size(int size, F body) {
  switch (size) {
    case 2:
      return body(std::integral_constant<int, 2>{});
    case 3:
      return body(std::integral_constant<int, 3>{});
    case 4:
      return body(std::integral_constant<int, 4>{});
    case 5:
      return body(std::integral_constant<int, 5>{});
    case 6:
      return body(std::integral_constant<int, 6>{});
    case 7:
      return body(std::integral_constant<int, 7>{});
    default:
      return body(size);
  }
}

inline Buffer<double> lower_triangle(Array matrix) {
  Buffer<double> packed(triangle(matrix.size()));
  for (int i = 0; i < matrix.size(); ++i) {
    matrix[i].read(&packed[triangle(i)], i + 1);
  }
  return packed;
}
inline void write_lower(Buffer<double> packed, Array out) {
  for (int i = 0; i < out.size(); ++i) {
    for (int j = 0; j < out.size(); ++j) {
      out[i].set(j, j <= i ? packed[triangle(i) + j] : 0);
    }
  }
}
inline void write_symmetric(Buffer<double> packed, Array out) {
  for (int i = 0; i < out.size(); ++i) {
    for (int j = 0; j < out.size(); ++j) {
      out[i].set(j, packed[triangle(std::max(i, j)) + std::min(i, j)]);
    }
  }
}

// From this length on, sum_j a_j b_j is added up in four chains, since one would wait for each
// addition. Numbers are also taken a vector at a time.
constexpr int long_row = 32;

template <class V, class W>
ALWAYS_INLINE V dot_in_chains(const W* a, const W* b, int size) {
  V chains[4] = {};
  int j = 0;
  for (; j + 4 <= size; j += 4) {
#pragma GCC unroll 4
    for (int c = 0; c < 4; ++c) {
      chains[c] += a[j + c] * b[j + c];
    }
  }
  V rest{};
  for (; j < size; ++j) {
    rest += a[j] * b[j];
  }
  return (chains[0] + chains[1]) + (chains[2] + chains[3]) + rest;
}
template <class V>
__attribute__((noinline)) V long_dot(const V* a, const V* b, int size) {
  return dot_in_chains<V>(a, b, size);
}
__attribute__((noinline)) inline double long_dot(const double* a, const double* b, int size) {
  struct __attribute__((packed, may_alias)) Part {
    doubles values;
    doubles operator*(const Part& other) const { return values * other.values; }
  };
  const int n_vectors = size / lanes<doubles>;
  double total = sum_of_lanes(dot_in_chains<doubles>(reinterpret_cast<const Part*>(a),
                                                     reinterpret_cast<const Part*>(b), n_vectors));
  for (int j = n_vectors * lanes<doubles>; j < size; ++j) {
    total += a[j] * b[j];
  }
  return total;
}

template <class V, class W>
ALWAYS_INLINE V dot(const V* a, const W* b, int size) {
  if constexpr (std::is_same_v<V, W>) {
    if (size >= long_row) {
      return long_dot(a, b, size);
    }
  }
  V total{};
  for (int j = 0; j < size; ++j) {
    total += a[j] * b[j];
  }
  return total;
}

// out_j += factor x_j for j < size.
template <class V>
ALWAYS_INLINE void add_multiple(V* __restrict out, V factor, const V* __restrict x, int size) {
  for (int j = 0; j < size; ++j) {
    out[j] += factor * x[j];
  }
}

// A transposition: lane l of out[j * stride] becomes rows[l][j], for j < size.
template <class V, class T, class Size>
ALWAYS_INLINE void gather(const T* const (&rows)[lanes<V>], Size size, V* out, int stride = 1) {
  for (int j = 0; j < size; ++j) {
    V entry{};
#pragma GCC unroll 16
    for (int lane = 0; lane < lanes<V>; ++lane) {
      entry[lane] = Scalar<V>(rows[lane][j]);
    }
    out[j * stride] = entry;
  }
}

// In a large matrix, this many rows share each pass over the others, which do not fit the cache.
// The arithmetic is the same.
constexpr int row_group = 8;
constexpr int least_grouped = 64;

// The first row of the group that holds row `i`. The rows before `least_grouped` form one group.
constexpr int group_start(int i) { return i < least_grouped ? 0 : i - i % row_group; }

// At the first row i of a group, calls `visit(row, j)` for each of its rows and each 0 < j < i.
// Returns the first j that is left to do for row i.
template <class V, class F>
ALWAYS_INLINE int visit_earlier_rows(Buffer<V> a, int i, int size, F visit) {
  const int first = group_start(i);
  if (i == first) {
    for (int j = 1; j < first; ++j) {
      for (int r = first; r < std::min(first + row_group, size); ++r) {
        visit(&a[triangle(r)], j);
      }
    }
  }
  return std::max(first, 1);
}

// Factor the leading `size` rows in place as L D L', with 1 / D on the diagonal.
template <class V, class Size>
ALWAYS_INLINE void factor(Buffer<V> a, Size size) {
  for (int i = 0; i < size; ++i) {
    V* row = &a[triangle(i)];
    int first = 1;
    if constexpr (std::is_same_v<Size, int>) {
      first = visit_earlier_rows(
          a, i, size, [&](V* later, int j) { later[j] -= dot(later, &a[triangle(j)], j); });
    }
    for (int j = first; j < i; ++j) {
      row[j] -= dot(row, &a[triangle(j)], j);
    }
    V pivot = row[i];
    for (int j = 0; j < i; ++j) {
      const V entry = row[j] * a[on_diagonal(j)];
      pivot -= entry * row[j];
      row[j] = entry;
    }
    row[i] = 1 / pivot;
  }
}

// Overwrite `b` with the solution of A x = b, and `a` with its factors.
template <class V>
void solve(Buffer<V> a, V* b, int n) {
  with_size(n, [&](auto size) {
    factor(a, size);
    for (int i = 1; i < size; ++i) {
      b[i] -= dot(&a[triangle(i)], b, i);
    }
    for (int i = 0; i < size; ++i) {
      b[i] *= a[on_diagonal(i)];
    }
    for (int i = size - 1; i > 0; --i) {
      const V known = b[i];
      for (int j = 0; j < i; ++j) {
        b[j] -= a[triangle(i) + j] * known;
      }
    }
  });
}

// Overwrite A with the lower triangular W for which W A W' = I.
template <class V>
void inverse_cholesky(Buffer<V> a, int n) {
  with_size(n, [&](auto size) {
    factor(a, size);
    for (int i = 1; i < size; ++i) {
      V* row = &a[triangle(i)];
      int first = 1;
      if constexpr (std::is_same_v<decltype(size), int>) {
        first = visit_earlier_rows(a, i, size, [&](V* later, int k) {
          add_multiple(later, later[k], &a[triangle(k)], k);
        });
      }
      for (int k = first; k < i; ++k) {
        add_multiple(row, row[k], &a[triangle(k)], k);
      }
      for (int j = 0; j < i; ++j) {
        row[j] = -row[j];
      }
    }
    for (int i = 0; i < size; ++i) {
      const V root = sqrt(a[on_diagonal(i)]);
      a[on_diagonal(i)] = root;
      for (int j = 0; j < i; ++j) {
        a[triangle(i) + j] *= root;
      }
    }
  });
}

// Overwrite the lower triangular W with W' W.
template <class V>
void gram(Buffer<V> w, int n) {
  with_size(n, [&](auto size) {
    for (int i = 0; i < size; ++i) {
      V* row = &w[triangle(i)];
      const V own = row[i];
      for (int j = 0; j <= i; ++j) {
        row[j] *= own;
      }
      for (int k = i + 1; k < size; ++k) {
        add_multiple(row, w[triangle(k) + i], &w[triangle(k)], i + 1);
      }
    }
  });
}

// The inverse of a lower triangular matrix.
inline Buffer<double> inverse_lower(Buffer<double> a, int size) {
  const auto inverse = Buffer<double>::zeros(triangle(size));
  for (int i = 0; i < size; ++i) {
    double* row = &inverse[triangle(i)];
    row[i] = 1;
    for (int k = 0; k < i; ++k) {
      add_multiple(row, -a[triangle(i) + k], &inverse[triangle(k)], k + 1);
    }
    for (int j = 0; j <= i; ++j) {
      row[j] /= a[on_diagonal(i)];
    }
  }
  return inverse;
}

// Overwrite the lower triangular B with A B.
inline void multiply_lower(Buffer<double> a, Buffer<double> b, int size) {
  for (int i = size - 1; i >= 0; --i) {
    double* row = &b[triangle(i)];
    for (int j = 0; j <= i; ++j) {
      row[j] *= a[on_diagonal(i)];
    }
    for (int k = 0; k < i; ++k) {
      add_multiple(row, a[triangle(i) + k], &b[triangle(k)], k + 1);
    }
  }
}

// g_j = sin(j^2) for j = 1, 2, ...: no structure in the data is likely to be orthogonal to it.
inline const double* generic_vector(int size) {
  thread_local std::vector<double> generic;
  while (int(generic.size()) < size) {
    generic.push_back(std::sin(square(generic.size() + 1.0)));
  }
  return generic.data();
}

// The eigenvectors of a positive semi-definite matrix A, as the rows of a full matrix. The last has
// the largest eigenvalue. Entries below `tolerance` times the mean eigenvalue s count as 0.
//
// Hestenes's one-sided Jacobi method rotates pairs of rows of A / s + I until all are orthogonal.
// Each is then an eigenvector, of length 1 + lambda / s.
inline Buffer<double> eigenvectors(Buffer<double> packed, int size,
                                   double tolerance = epsilon<float> / 2) {
  constexpr int most_sweeps = 30;  // five to ten are usual
  const Buffer<double> vectors(size * size), lengths2(size);
  double mean = 0;
  for (int i = 0; i < size; ++i) {
    mean += packed[on_diagonal(i)] / size;
  }
  for (int i = 0; i < size; ++i) {
    for (int j = 0; j <= i; ++j) {
      vectors[i * size + j] = (mean > 0 ? packed[triangle(i) + j] / mean : 0) + (i == j ? 1 : 0);
      vectors[j * size + i] = vectors[i * size + j];
    }
  }
  for (int sweep = 0, n_rotated = 1;; ++sweep) {
    for (int i = 0; i < size; ++i) {
      lengths2[i] = dot(&vectors[i * size], &vectors[i * size], size);
    }
    if (sweep == most_sweeps || !n_rotated) {
      break;
    }
    n_rotated = 0;
    for (int i = 1; i < size; ++i) {
      for (int j = 0; j < i; ++j) {
        double* __restrict u = &vectors[i * size];
        double* __restrict v = &vectors[j * size];
        const double off = dot(u, v, size);
        const double gap = (lengths2[i] - lengths2[j]) / 2;
        if (!(abs(off) > tolerance)) {
          continue;
        }
        const double tangent = off / (gap + std::copysign(sqrt(gap * gap + off * off), gap));
        const double cosine = 1 / sqrt(1 + tangent * tangent);
        const double sine = tangent * cosine;
        for (int k = 0; k < size; ++k) {
          const double old = u[k];
          u[k] = cosine * old + sine * v[k];
          v[k] = cosine * v[k] - sine * old;
        }
        lengths2[i] += tangent * off;
        lengths2[j] -= tangent * off;
        ++n_rotated;
      }
    }
  }
  int leading = 0;
  for (int i = 0; i < size; ++i) {
    leading = lengths2[i] > lengths2[leading] ? i : leading;
    const double gain = 1 / sqrt(lengths2[i]);
    for (double& entry : vectors.part(i, size)) {
      entry *= gain;
    }
  }
  for (int k = 0; k < size; ++k) {
    std::swap(vectors[leading * size + k], vectors[(size - 1) * size + k]);
  }
  // Fix each eigenvector's sign.
  const auto generic = generic_vector(size);
  for (int i = 0; i < size; ++i) {
    if (dot(&vectors[i * size], generic, size) < 0) {
      for (double& entry : vectors.part(i, size)) {
        entry = -entry;
      }
    }
  }
  return vectors;
}

// A matrix laid out to multiply vectors that have a candidate in each lane.
template <class T>
class Multiplier {
 public:
  static constexpr int tile = 8;  // sums that stay in registers

  Multiplier() = default;
  Multiplier(int height, int width)
      : n_tiles_(ceil_div(height, tile)),
        width_(width),
        entries_(Buffer<T>::zeros(size_t(n_tiles_) * width * tile)) {}

  T& operator()(unsigned i, int j) {
    return entries_[(size_t(i / tile) * width_ + j) * tile + i % tile];
  }
  T operator()(unsigned i, int j) const {
    return entries_[(size_t(i / tile) * width_ + j) * tile + i % tile];
  }
  // With the rows of zeros that fill the last tile.
  int padded_height() const { return n_tiles_ * tile; }

  // Calls `emit(i, product)` for each row i.
  template <class F>
  void times(const Vector<T>* x, F emit) const {
    corner_times(padded_height(), width_, x, emit);
  }

  // The same for the first `width` columns, and the tiles that hold the first `height` rows.
  template <class F>
  ALWAYS_INLINE void corner_times(int height, int width, const Vector<T>* x, F emit) const {
    for (int first = 0; first < height; first += tile) {
      const T* entry = &entries_[size_t(first) * width_];
      Vector<T> sums[tile] = {};
      for (int j = 0; j < width; ++j) {
#pragma GCC unroll 8
        for (int r = 0; r < tile; ++r) {
          sums[r] += entry[r] * x[j];
        }
        entry += tile;
      }
#pragma GCC unroll 8
      for (int r = 0; r < tile; ++r) {
        emit(first + r, sums[r]);
      }
    }
  }

 private:
  int n_tiles_ = 0;
  int width_ = 0;
  Buffer<T> entries_;
};

}  // namespace robust
