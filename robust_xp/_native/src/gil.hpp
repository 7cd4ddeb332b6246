// Releasing and retaking Python's global interpreter lock. It has no Python twin.
#pragma once

#include <nanobind/nanobind.h>

#include <chrono>
#include <exception>
#include <thread>

namespace robust {

// Once the interpreter is shutting down, Python before 3.14 ends a daemon thread that asks for the
// GIL by `pthread_exit`. On glibc that unwinds the stack, which would abort the process or free
// Python objects without the GIL. So the unwinding stops here, and the thread sleeps until the
// process ends, as it does in later Pythons. Never call this from a destructor.
__attribute__((noinline)) inline void take_gil(PyThreadState* state) {
  struct SleepIfUnwound {
    bool has_returned = false;
    ~SleepIfUnwound() {
      while (!has_returned) {
        std::this_thread::sleep_for(std::chrono::hours(1));
      }
    }
  } guard;
  PyEval_RestoreThread(state);
  guard.has_returned = true;
}

// Calls `work(has_signal)` without the GIL. `has_signal()`, on this thread only, runs Python's
// signal handlers and returns whether one raised.
template <class F>
void without_gil(F work) {
  PyThreadState* state = PyEval_SaveThread();
  auto has_signal = [state] {
    take_gil(state);
    const bool has_raised = PyErr_CheckSignals() != 0;
    PyEval_SaveThread();
    return has_raised;
  };
  std::exception_ptr error;
  try {
    work(has_signal);
  } catch (...) {
    error = std::current_exception();
  }
  take_gil(state);
  if (error) {
    std::rethrow_exception(error);
  }
}

}  // namespace robust
