// Which vector instructions this processor has. The caller is `available` in _native/loading.py.
//
// It asks CPUID, since `__builtin_cpu_supports` needs a runtime library that clang-cl does not
// link.
#pragma once

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace robust {

struct Processor {
  bool has_avx2 = false;    // with FMA
  bool has_avx512 = false;  // F, DQ and VL
};

inline Processor this_processor() {
  Processor found;
#if defined(__x86_64__)
  auto has = [](unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; };
  unsigned eax, ebx, ecx, edx;
  if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !has(ecx, bit_OSXSAVE | bit_AVX | bit_FMA)) {
    return found;
  }
  if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx)) {
    return found;
  }
  // The operating system must also save the wide registers. XCR0 lists those that it does.
  constexpr unsigned avx_registers = 0x06;
  constexpr unsigned avx512_registers = 0xe6;
  unsigned saved;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
  found.has_avx2 = has(saved, avx_registers) && has(ebx, bit_AVX2);
  found.has_avx512 = found.has_avx2 && has(saved, avx512_registers) &&
                     has(ebx, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL);
#endif
  return found;
}

}  // namespace robust
