// Enough of CUDA to run the kernels on the host: a real thread for each of a block's threads, and
// a barrier for __syncthreads. Blocks take turns, so only races within a block can show.

#include <math.h>
#include <pthread.h>

#include <cstring>
#include <functional>
#include <thread>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__

struct Dimension {
  unsigned x;
};

static thread_local Dimension threadIdx, blockIdx;
static Dimension blockDim, gridDim;
static pthread_barrier_t barrier;

constexpr size_t kSharedBytes = 48 << 10;
constexpr size_t kGuardBytes = 4 << 10;
constexpr unsigned char kUnwritten = 0xFF;  // a NaN in both floats
double shared_memory[(kSharedBytes + kGuardBytes) / sizeof(double)];

static void __syncthreads() {
  if (blockDim.x > 1) {
    pthread_barrier_wait(&barrier);
  }
}

enum Outcome { kRan, kWrongArguments, kPastSharedMemory };

static Outcome run_blocks(const std::function<void()>& kernel, unsigned blocks, unsigned threads,
                          size_t shared_bytes) {
  gridDim.x = blocks;
  blockDim.x = threads;
  std::memset(shared_memory, kUnwritten, sizeof shared_memory);
  pthread_barrier_init(&barrier, nullptr, threads);
  auto run = [&](unsigned thread) {
    threadIdx.x = thread;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
      kernel();
      __syncthreads();
    }
  };
  std::vector<std::thread> others;
  for (unsigned thread = 1; thread < threads; ++thread) {
    others.emplace_back(run, thread);
  }
  run(0);
  for (std::thread& other : others) {
    other.join();
  }
  pthread_barrier_destroy(&barrier);
  const auto* bytes = reinterpret_cast<const unsigned char*>(shared_memory);
  for (size_t i = shared_bytes; i < shared_bytes + kGuardBytes; ++i) {
    if (bytes[i] != kUnwritten) {
      return kPastSharedMemory;
    }
  }
  return kRan;
}

// A parameter's type as NumPy's character for it, in upper case for a pointer.
template <class T>
constexpr char code_of() {
  if constexpr (std::is_pointer_v<T>) {
    return code_of<std::remove_const_t<std::remove_pointer_t<T>>>() - 'a' + 'A';
  } else if constexpr (std::is_floating_point_v<T>) {
    return sizeof(T) == 8 ? 'd' : 'f';
  } else {
    return sizeof(T) == 8 ? 'l' : sizeof(T) == 4 ? 'i' : 'b';
  }
}

// `arguments` point at the values, as for cuLaunchKernel. In `codes`, '0' is a null pointer.
template <class... Parameters, size_t... I>
Outcome launch(void (*kernel)(Parameters...), std::index_sequence<I...>, unsigned blocks,
               unsigned threads, size_t shared_bytes, void** arguments, const char* codes) {
  if (std::strlen(codes) != sizeof...(I) ||
      !((codes[I] == code_of<Parameters>() || (codes[I] == '0' && std::is_pointer_v<Parameters>)) &&
        ...)) {
    return kWrongArguments;
  }
  auto call = [&] { kernel(*static_cast<Parameters*>(arguments[I])...); };
  return run_blocks(call, blocks, threads, shared_bytes);
}

template <class... Parameters>
auto places_of(void (*)(Parameters...)) {
  return std::index_sequence_for<Parameters...>();
}

#define EXPORT(kernel)                                                                         \
  extern "C" int launch_##kernel(unsigned blocks, unsigned threads, unsigned shared_bytes,     \
                                 void** arguments, const char* codes) {                        \
    return launch(kernel, places_of(kernel), blocks, threads, shared_bytes, arguments, codes); \
  }
