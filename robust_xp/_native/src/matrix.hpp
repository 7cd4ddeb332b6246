// The k by k algebra of inference, on full matrices. Python twin: _inference/basis.py.
#pragma once

#include "linalg.hpp"
#include "threads.hpp"

namespace robust::inference {

// Zeros, in the innermost Scope. A vector is a matrix of one row.
struct Matrix {
  int height, width;
  Buffer<double> entries = Buffer<double>::zeros(size_t(height) * width);

  double* row(int i) const { return &entries[size_t(i) * width]; }
  double& operator()(int i, int j) const { return row(i)[j]; }
  double& operator[](int j) const { return entries[j]; }

  Matrix copy() const { return {height, width, entries.copy()}; }
  void write(Array out) const {
    for (int i = 0; i < height; ++i) {
      out[i].write(row(i), width);
    }
  }
};

inline Matrix identity(int size) {
  const Matrix out{size, size};
  for (int i = 0; i < size; ++i) {
    out(i, i) = 1;
  }
  return out;
}

inline Matrix transposed(const Matrix& a) {
  const Matrix out{a.width, a.height};
  for (int i = 0; i < a.height; ++i) {
    for (int j = 0; j < a.width; ++j) {
      out(j, i) = a(i, j);
    }
  }
  return out;
}

// out += factor * x.
inline void add_multiple(double* __restrict out, double factor, const double* x, int size) {
  for (int j = 0; j < size; ++j) {
    out[j] += factor * x[j];
  }
}
inline void add_multiple(const Matrix& out, double factor, const Matrix& a) {
  add_multiple(out.row(0), factor, a.row(0), a.height * a.width);
}

// out += factor * a b', for two vectors.
inline void add_outer(const Matrix& out, double factor, const Matrix& a, const Matrix& b) {
  for (int i = 0; i < a.width; ++i) {
    add_multiple(out.row(i), factor * a[i], b.row(0), b.width);
  }
}

inline Matrix operator*(const Matrix& a, const Matrix& b) {
  const Matrix out{a.height, b.width};
  for (int i = 0; i < a.height; ++i) {
    for (int j = 0; j < a.width; ++j) {
      add_multiple(out.row(i), a(i, j), b.row(j), b.width);
    }
  }
  return out;
}

inline Matrix operator*(double factor, const Matrix& a) {
  const Matrix out{a.height, a.width};
  add_multiple(out, factor, a);
  return out;
}

// A B A'.
inline Matrix sandwich(const Matrix& a, const Matrix& b) { return a * b * transposed(a); }

// The sum of the products of the entries, which is trace(A B').
inline double inner(const Matrix& a, const Matrix& b) {
  return dot(a.row(0), b.row(0), a.height * a.width);
}

inline double trace(const Matrix& a) {
  double total = 0;
  for (int i = 0; i < a.height; ++i) {
    total += a(i, i);
  }
  return total;
}

// The lower triangle of A + shift I.
inline Buffer<double> packed(const Matrix& a, double shift = 0) {
  const Buffer<double> out(triangle(a.height));
  for (int i = 0; i < a.height; ++i) {
    std::copy_n(a.row(i), i + 1, &out[triangle(i)]);
    out[on_diagonal(i)] += shift;
  }
  return out;
}

// The lower triangular W for which W A W' = I.
inline Matrix whitener(const Matrix& a) {
  const Matrix out{a.height, a.height};
  Scope scope;
  const auto lower = packed(a);
  inverse_cholesky(lower, a.height);
  for (int i = 0; i < a.height; ++i) {
    std::copy_n(&lower[triangle(i)], i + 1, out.row(i));
  }
  return out;
}

// The inverse of A + shift I, which must be positive definite.
inline Matrix inverse(const Matrix& a, double shift = 0) {
  const Matrix out{a.height, a.height};
  Scope scope;
  const auto lower = packed(a, shift);
  inverse_cholesky(lower, a.height);
  gram(lower, a.height);
  for (int i = 0; i < a.height; ++i) {
    for (int j = 0; j <= i; ++j) {
      out(i, j) = lower[triangle(i) + j];
      out(j, i) = out(i, j);
    }
  }
  return out;
}

// Whether `null_space` is 0 to rounding, as it is if all eigenvalues exceed 10 times `negligible`.
// They do if the matrix less that multiple of I has a Cholesky factor.
inline bool is_regular(const Matrix& a, double negligible) {
  Scope scope;
  const auto lower = packed(a, -10 * negligible);
  factor(lower, a.height);
  for (int i = 0; i < a.height; ++i) {
    const double reciprocal_pivot = lower[on_diagonal(i)];
    if (!(reciprocal_pivot > 0 && reciprocal_pivot < infinity)) {
      return false;
    }
  }
  return true;
}

// The inverse. A member whose matrix may have a null space is handed back.
inline Matrix regular_inverse(const Matrix& a, double negligible) {
  if (!is_regular(a, negligible)) {
    throw HandBack{};
  }
  return inverse(a);
}

// The inverse of any matrix, by Gauss-Jordan elimination with partial pivoting.
inline Matrix general_inverse(const Matrix& given) {
  const int size = given.height;
  const Matrix out = identity(size);
  Scope scope;
  const Matrix a = given.copy();
  for (int j = 0; j < size; ++j) {
    int pivot = j;
    for (int i = j + 1; i < size; ++i) {
      pivot = abs(a(i, j)) > abs(a(pivot, j)) ? i : pivot;
    }
    const double reciprocal = 1 / a(pivot, j);
    for (int c = 0; c < size; ++c) {
      std::swap(a(j, c), a(pivot, c));
      std::swap(out(j, c), out(pivot, c));
      a(j, c) *= reciprocal;
      out(j, c) *= reciprocal;
    }
    for (int i = 0; i < size; ++i) {
      if (i != j) {
        add_multiple(out.row(i), -a(i, j), out.row(j), size);
        add_multiple(a.row(i), -a(i, j), a.row(j), size);
      }
    }
  }
  return out;
}

// The projector on the null space: (e inv(A + e I))^4, then P -> 3 P^2 - 2 P^3 twice.
inline Matrix null_space(const Matrix& a, double negligible) {
  Matrix near = negligible * inverse(a, negligible);
  near = near * near;
  near = near * near;
  for (int step = 0; step < 2; ++step) {
    const Matrix squared = near * near;
    const Matrix cubed = squared * near;
    near = 3 * squared;
    add_multiple(near, -2, cubed);
  }
  return near;
}

inline Matrix pseudo_inverse(const Matrix& a, double negligible) {
  if (is_regular(a, negligible)) {
    return inverse(a);
  }
  const Matrix null = null_space(a, negligible);
  const Matrix rest = identity(a.height);
  add_multiple(rest, -1, null);
  add_multiple(null, 1, a);
  return sandwich(rest, inverse(null));
}

}  // namespace robust::inference
