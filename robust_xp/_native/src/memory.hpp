// Working memory. A small fit needs hundreds of arrays, so they come from an arena on each thread,
// which is used as a stack. It has no Python twin.
#pragma once

#include <algorithm>
#include <cstddef>
#include <memory>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "simd.hpp"

namespace robust {

// Owns every Buffer that this thread makes until the scope ends.
class Scope {
 public:
  Scope() : stack_(stack()), used_(stack_.used), n_spilled_(stack_.spilled.size()) {}
  Scope(const Scope&) = delete;
  ~Scope() {
    stack_.used = used_;
    while (stack_.spilled.size() > n_spilled_) {
      ::operator delete(stack_.spilled.back());
      stack_.spilled.pop_back();
    }
  }

  static void* allocate(size_t bytes) {
    Stack& own = stack();
    bytes += padding(bytes, cache_line);
    if (own.used + bytes <= stack_bytes) {
      char* memory = own.base + own.used;
      own.used += bytes;
      return memory;
    }
    own.spilled.push_back(nullptr);  // first, so that nothing leaks if the list cannot grow
    own.spilled.back() = ::operator new(bytes + cache_line);
    char* memory = aligned(own.spilled.back());
#ifdef MADV_HUGEPAGE  // as NumPy asks too: faulting in small pages costs more than filling them
    constexpr size_t page = 4096;
    constexpr size_t least_bytes = size_t{4} << 20;
    if (bytes >= least_bytes) {
      madvise(aligned(memory, page), bytes - page, MADV_HUGEPAGE);
    }
#endif
    return memory;
  }

 private:
  static constexpr size_t cache_line = 64;
#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t stack_bytes = 0;  // so that the sanitizer sees each buffer's ends
#else
  static constexpr size_t stack_bytes = size_t{2} << 20;
#endif

  // The distance from `offset` up to the next multiple of `boundary`.
  static size_t padding(size_t offset, size_t boundary) {
    return (boundary - offset % boundary) % boundary;
  }
  // By hand, since glibc seldom reuses the blocks that it has aligned itself.
  static char* aligned(void* memory, size_t boundary = cache_line) {
    return static_cast<char*>(memory) + padding(reinterpret_cast<uintptr_t>(memory), boundary);
  }

  struct Stack {
    std::unique_ptr<char[]> memory{new char[stack_bytes + cache_line]};
    char* base = aligned(memory.get());
    size_t used = 0;
    std::vector<void*> spilled;
  };
  static Stack& stack() {
    thread_local Stack own;
    return own;
  }

  Stack& stack_;
  size_t used_, n_spilled_;
};

// An array in the innermost Scope. A copy refers to the same values.
template <class T>
class Buffer {
 public:
  Buffer() = default;
  Buffer(T* data, size_t size) : data_(data), size_(size) {}
  explicit Buffer(size_t size) : Buffer(static_cast<T*>(Scope::allocate(size * sizeof(T))), size) {}
  static Buffer zeros(size_t size) { return Buffer(size).fill(T{}); }

  explicit operator bool() const { return data_; }
  T& operator[](size_t i) const { return data_[i]; }
  T* begin() const { return data_; }
  T* end() const { return data_ + size_; }
  size_t size() const { return size_; }

  // The `i`-th of the consecutive parts that have `size` values each.
  Buffer part(size_t i, size_t size) const { return {data_ + i * size, size}; }
  Buffer fill(T value) const {
    std::fill(begin(), end(), value);
    return *this;
  }
  Buffer assign(Buffer other) const {
    std::copy(other.begin(), other.end(), begin());
    return *this;
  }
  Buffer copy() const { return Buffer(size_).assign(*this); }

 private:
  T* data_ = nullptr;
  size_t size_ = 0;
};

// The same memory, a number at a time.
template <class V>
Buffer<Scalar<V>> scalars(Buffer<V> x) {
  return {reinterpret_cast<Scalar<V>*>(x.begin()), x.size() * lanes<V>};
}

}  // namespace robust
