// Vectors as wide as the instruction set that this file is compiled for. It has no Python twin.
//
// Each function takes plain numbers too, so one formula serves one candidate or a vector of them.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

// For what an inner loop calls, where a call would send its vectors through memory.
#define ALWAYS_INLINE inline __attribute__((always_inline))

namespace robust {

#if defined(__AVX512F__)
constexpr int vector_bytes = 64;
#define X86(name, a, b) _mm512_maskz_##name(-1, a, b)  // without a mask, GCC 12 warns falsely
#elif defined(__AVX2__)
constexpr int vector_bytes = 32;
#define X86(name, a, b) _mm256_##name(a, b)
#else
constexpr int vector_bytes = 16;
#if defined(__SSE2__)
#define X86(name, a, b) _mm_##name(a, b)
#endif
#endif

typedef float floats __attribute__((vector_size(vector_bytes)));
typedef double doubles __attribute__((vector_size(vector_bytes)));
typedef int32_t ints __attribute__((vector_size(vector_bytes)));

template <class T>
using Vector = std::conditional_t<std::is_same_v<T, float>, floats, doubles>;
template <class V>
using Scalar = std::conditional_t<std::is_same_v<V, floats>, float, double>;
template <class V>
constexpr int lanes = sizeof(V) / sizeof(Scalar<V>);
template <class V>
using Mask = decltype(V{} < V{});

constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();
template <class T>
constexpr double epsilon = std::numeric_limits<T>::epsilon();

constexpr int ceil_div(int count, int size) { return (count + size - 1) / size; }

// `x` in every lane. Subtracting a vector of zeros broadcasts it, and keeps the sign of -0.
template <class V>
V splat(double x) {
  return static_cast<Scalar<V>>(x) - V{};
}

// Both give `b` if either is NaN.
template <class V>
V min(V a, V b) {
  return a < b ? a : b;
}
template <class V>
V max(V a, V b) {
  return a > b ? a : b;
}
inline double sqrt(double x) { return std::sqrt(x); }
template <class V>
V sqrt(V x) {
  for (int i = 0; i < lanes<V>; ++i) {
    x[i] = std::sqrt(x[i]);
  }
  return x;
}
inline bool any(int flag) { return flag; }
template <class M, class = std::enable_if_t<!std::is_integral_v<M>>>
bool any(M flags) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask(reinterpret_cast<__m512i>(flags));
#elif defined(__AVX2__)
  return _mm256_movemask_ps(reinterpret_cast<floats>(flags));
#else
  uint64_t words[vector_bytes / 8];
  uint64_t found = 0;
  std::memcpy(words, &flags, vector_bytes);
  for (uint64_t word : words) {
    found |= word;
  }
  return found;
#endif
}

#ifdef X86  // compilers do not reliably find these instructions by themselves
inline floats min(floats a, floats b) { return X86(min_ps, a, b); }
inline floats max(floats a, floats b) { return X86(max_ps, a, b); }
inline doubles min(doubles a, doubles b) { return X86(min_pd, a, b); }
inline doubles max(doubles a, doubles b) { return X86(max_pd, a, b); }
#endif

// These keep a NaN in `x`.
template <class V>
V at_most(V x, double high) {
  return min(splat<V>(high), x);
}
template <class V>
V at_least(V x, double low) {
  return max(splat<V>(low), x);
}
template <class V>
V clamp(V x, double low, double high) {
  return at_most(at_least(x, low), high);
}
template <class V>
V abs(V x) {
  return max(x, -x);
}
template <class V>
V square(V x) {
  return x * x;
}
template <class V>
V indicator(Mask<V> flags) {
  return flags ? splat<V>(1) : V{};
}

// `x`, with NaN in the lanes flagged. It is cheaper than a choice between two vectors.
template <class V>
V or_nan(V x, Mask<V> flags) {
  return reinterpret_cast<V>(reinterpret_cast<Mask<V>>(x) | flags);
}

// Small integers as floating-point numbers. Before AVX-512 no instruction converts 64 bits, so they
// are written into the mantissa of 2^52.
template <class V>
V from_counts(Mask<V> counts) {
  if constexpr (std::is_same_v<V, floats>) {
    return __builtin_convertvector(counts, V);
  }
  const V offset = splat<V>(0x1p52);
  return reinterpret_cast<V>(counts | reinterpret_cast<Mask<V>>(offset)) - offset;
}

// Combines the lanes by halves, which keeps the chain of dependent steps short.
template <class V, class F>
ALWAYS_INLINE double fold(V x, F combine) {
  if constexpr (sizeof x == 2 * sizeof(double)) {
    return combine(x[0], x[1]);
  } else {
    typedef double Half __attribute__((vector_size(sizeof x / 2)));
    Half halves[2];
    std::memcpy(halves, &x, sizeof x);
    return fold(combine(halves[0], halves[1]), combine);
  }
}
constexpr auto plus = [](auto a, auto b) { return a + b; };
constexpr auto lesser = [](auto a, auto b) { return min(a, b); };
constexpr auto greater = [](auto a, auto b) { return max(a, b); };
ALWAYS_INLINE double sum_of_lanes(doubles x) { return fold(x, plus); }
ALWAYS_INLINE double max_of_lanes(doubles x) { return fold(x, greater); }

constexpr float ln2 = 0.693147180560f;
constexpr int mantissa_bits = 23;
constexpr int exponent_bias = 127;

inline double log(double x) { return std::log(x); }
inline double exp(double x) { return std::exp(x); }

// log x = e ln 2 + 2 atanh((m - 1) / (m + 1)), for x = m 2^e with m near 1. NaN unless x is
// positive.
inline floats log(floats x) {
  const ints bits = reinterpret_cast<ints>(x);
  const ints lowest = reinterpret_cast<ints>(splat<floats>(std::sqrt(0.5)));
  const ints e = ((bits & INT32_MAX) - lowest) >> mantissa_bits;
  const floats m = reinterpret_cast<floats>((bits & INT32_MAX) - e * (1 << mantissa_bits));
  const floats z = (m - 1) / (m + 1);
  const floats z2 = z * z;
  const floats series = 2 * z * (1 + z2 * (1.f / 3 + z2 * (1.f / 5 + z2 * (1.f / 7 + z2 / 9))));
  return x > 0 ? series + ln2 * __builtin_convertvector(e, floats) : splat<floats>(not_a_number);
}

// exp x = 2^e exp r by Taylor's series, for x = r + e ln 2 with r near 0. NaN unless x is finite.
inline floats exp(floats x) {
  const floats bounded = min(max(x, splat<floats>(-87)), splat<floats>(88));
  const ints biased = __builtin_convertvector(bounded / ln2 + (exponent_bias + 0.5f), ints);
  const floats r = bounded - ln2 * __builtin_convertvector(biased - exponent_bias, floats);
  floats series = splat<floats>(1);
#pragma GCC unroll 7
  for (int k = 7; k > 0; --k) {
    series = 1 + series * (r * (1.f / k));
  }
  const floats power_of_two = reinterpret_cast<floats>(biased << mantissa_bits);
  return abs(x) < splat<floats>(infinity) ? series * power_of_two : splat<floats>(not_a_number);
}

}  // namespace robust
