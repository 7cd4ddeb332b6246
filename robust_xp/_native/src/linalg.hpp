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

template <class V, class W>
ALWAYS_INLINE V dot(const V* a, const W* b, int size) {
  V total{};
  for (int j = 0; j < size; ++j) {
    total += a[j] * b[j];
  }
  return total;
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

// Factor the leading `size` rows in place as L D L', with 1 / D on the diagonal.
template <class V, class Size>
ALWAYS_INLINE void factor(Buffer<V> a, Size size) {
  for (int i = 0; i < size; ++i) {
    V* row = &a[triangle(i)];
    for (int j = 1; j < i; ++j) {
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
      for (int j = 0; j < i; ++j) {
        V entry = row[j];
        for (int k = j + 1; k < i; ++k) {
          entry += row[k] * a[triangle(k) + j];
        }
        row[j] = -entry;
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
      for (int j = 0; j <= i; ++j) {
        V entry{};
        int row = triangle(i);
        for (int k = i; k < size; ++k) {
          entry += w[row + i] * w[row + j];
          row += k + 1;
        }
        w[triangle(i) + j] = entry;
      }
    }
  });
}

// The inverse of a lower triangular matrix.
inline Buffer<double> inverse_lower(Buffer<double> a, int size) {
  const Buffer<double> inverse(triangle(size));
  for (int i = 0; i < size; ++i) {
    for (int j = 0; j <= i; ++j) {
      double entry = i == j ? 1 : 0;
      for (int k = j; k < i; ++k) {
        entry -= a[triangle(i) + k] * inverse[triangle(k) + j];
      }
      inverse[triangle(i) + j] = entry / a[on_diagonal(i)];
    }
  }
  return inverse;
}

// Overwrite the lower triangular B with A B.
inline void multiply_lower(Buffer<double> a, Buffer<double> b, int size) {
  for (int i = size - 1; i >= 0; --i) {
    for (int j = 0; j <= i; ++j) {
      double entry = 0;
      for (int k = j; k <= i; ++k) {
        entry += a[triangle(i) + k] * b[triangle(k) + j];
      }
      b[triangle(i) + j] = entry;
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

// The eigenvectors of a symmetric matrix by Jacobi's rotations, as the rows of a full matrix. The
// last has the largest eigenvalue. They are accurate to float32.
inline Buffer<double> eigenvectors(Buffer<double> packed, int size) {
  constexpr int most_sweeps = 30;  // five to ten are usual
  const auto a = Buffer<double>(size * size);
  const auto vectors = Buffer<double>::zeros(size * size);
  auto at = [&](int i, int j) -> double& { return a[i * size + j]; };
  double negligible = 0;
  for (int i = 0; i < size; ++i) {
    for (int j = 0; j <= i; ++j) {
      at(i, j) = packed[triangle(i) + j];
      at(j, i) = at(i, j);
    }
    vectors[i * size + i] = 1;
    negligible += at(i, i) * epsilon<float> / (4 * size);
  }
  for (int sweep = 0, n_rotated = 1; sweep < most_sweeps && n_rotated; ++sweep) {
    n_rotated = 0;
    for (int i = 1; i < size; ++i) {
      for (int j = 0; j < i; ++j) {
        const double off = at(i, j);
        const double gap = (at(i, i) - at(j, j)) / 2;
        if (!(abs(off) > negligible)) {
          continue;
        }
        const double tangent = off / (gap + std::copysign(sqrt(gap * gap + off * off), gap));
        const double cosine = 1 / sqrt(1 + tangent * tangent);
        const double sine = tangent * cosine;
        const double first = at(i, i) + tangent * off;
        const double second = at(j, j) - tangent * off;
        for (double* matrix : {a.begin(), vectors.begin()}) {
          double* u = matrix + i * size;
          double* v = matrix + j * size;
          for (int k = 0; k < size; ++k) {
            const double old = u[k];
            u[k] = cosine * old + sine * v[k];
            v[k] = cosine * v[k] - sine * old;
          }
        }
        at(i, i) = first;
        at(j, j) = second;
        at(i, j) = 0;
        at(j, i) = 0;
        for (int k = 0; k < size; ++k) {
          at(k, i) = at(i, k);
          at(k, j) = at(j, k);
        }
        ++n_rotated;
      }
    }
  }
  int leading = 0;
  for (int i = 1; i < size; ++i) {
    leading = at(i, i) > at(leading, leading) ? i : leading;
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

  Multiplier(int height, int width)
      : n_tiles_(ceil_div(height, tile)),
        width_(width),
        entries_(Buffer<T>::zeros(size_t(n_tiles_) * width * tile)) {}

  T& operator()(unsigned i, int j) {
    return entries_[(size_t(i / tile) * width_ + j) * tile + i % tile];
  }
  // With the rows of zeros that fill the last tile.
  int padded_height() const { return n_tiles_ * tile; }

  // Calls `emit(i, product)` for each row i.
  template <class F>
  void times(const Vector<T>* x, F emit) const {
    const T* entry = entries_.begin();
    for (int first = 0; first < padded_height(); first += tile) {
      Vector<T> sums[tile] = {};
      for (int j = 0; j < width_; ++j) {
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
  int n_tiles_, width_;
  Buffer<T> entries_;
};

}  // namespace robust
