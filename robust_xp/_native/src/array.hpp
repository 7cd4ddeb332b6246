// A view of a NumPy array of up to four axes, whose entries are read and written as doubles. It has
// no Python twin.
#pragma once

#include <cstddef>

#include "constants.hpp"
#include "memory.hpp"

namespace robust {

struct Array {
  enum Type { float64, float32, int64, int32, boolean };
  static constexpr int most_axes = 4;

  char* data = nullptr;  // null for None
  Type type = float64;
  ptrdiff_t shape[most_axes] = {};
  ptrdiff_t strides[most_axes] = {};

  static Array of(Buffer<double> matrix, int height, int width) {
    constexpr ptrdiff_t bytes = sizeof(double);
    return {
        reinterpret_cast<char*>(matrix.begin()), float64, {height, width}, {width * bytes, bytes}};
  }

  explicit operator bool() const { return data; }
  int size() const { return int(shape[0]); }
  Precision precision() const { return {type == float32}; }

  // The slice at `i` of the first axis. An axis of length one broadcasts.
  Array operator[](ptrdiff_t i) const {
    return {data + i * strides[0],
            type,
            {shape[1], shape[2], shape[3]},
            {strides[1], strides[2], strides[3]}};
  }

  // The first two axes exchanged.
  Array transposed() const { return {data, type, {shape[1], shape[0]}, {strides[1], strides[0]}}; }

  // Calls `use` with a pointer of the array's own type, so that a loop in it tests no type.
  template <class F>
  auto typed(F use) const {
    if (type == float64) {
      return use(reinterpret_cast<double*>(data));
    }
    if (type == float32) {
      return use(reinterpret_cast<float*>(data));
    }
    if (type == int64) {
      return use(reinterpret_cast<int64_t*>(data));
    }
    if (type == int32) {
      return use(reinterpret_cast<int32_t*>(data));
    }
    return use(reinterpret_cast<bool*>(data));
  }

  double get(ptrdiff_t i = 0) const {
    return typed([&](auto* x) { return double(x[i * step(x)]); });
  }
  void set(ptrdiff_t i, double value) const {
    typed([&](auto* x) { x[i * step(x)] = std::decay_t<decltype(*x)>(value); });
  }

  // `count` entries, from the `first` on, of those that `index` lists. No index lists them all.
  template <class T>
  void read(T* out, int count, const int* index = nullptr, int first = 0) const {
    typed([&](auto* x) {
      const ptrdiff_t stride = step(x);
      if (index) {
        for (int i = 0; i < count; ++i) {
          out[i] = T(x[index[first + i] * stride]);
        }
      } else if (stride == 1) {
        std::copy_n(x + first, count, out);
      } else {
        for (int i = 0; i < count; ++i) {
          out[i] = T(x[(first + i) * stride]);
        }
      }
    });
  }
  // The reverse, into a float array whose last axis is contiguous.
  void write(const double* values, int count, const int* index = nullptr, int first = 0) const {
    auto into = [&](auto* x) {
      if (index) {
        for (int i = 0; i < count; ++i) {
          x[index[first + i]] = values[i];
        }
      } else {
        std::copy_n(values, count, x + first);
      }
    };
    if (type == float32) {
      into(reinterpret_cast<float*>(data));
    } else {
      into(reinterpret_cast<double*>(data));
    }
  }

  Buffer<double> values() const {
    Buffer<double> out(size());
    read(out.begin(), size());
    return out;
  }
  void assign(Buffer<double> values) const { write(values.begin(), size()); }

 private:
  template <class T>
  ptrdiff_t step(T*) const {
    return strides[0] / ptrdiff_t(sizeof(T));
  }
};

}  // namespace robust
