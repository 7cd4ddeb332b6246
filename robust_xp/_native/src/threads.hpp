// The threads of one call. None outlives it, so a forked child inherits nothing.
// Python twin: _backend/threads.py.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <new>
#include <system_error>
#include <thread>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

#include "memory.hpp"

namespace robust {

// Thrown for a member that needs rare treatment, which only the array code has.
struct HandBack {};
struct Interrupted {};

// Whether a limit on the address space (`ulimit -v`) leaves room for another thread's stack and
// heap. glibc aborts the process if a new thread cannot allocate its thread-local variables.
inline bool has_room_for_a_thread() {
#ifdef __linux__
  constexpr size_t bytes = size_t{128} << 20;
  void* reserved = mmap(nullptr, bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (reserved == MAP_FAILED) {
    return false;
  }
  munmap(reserved, bytes);
#endif
  return true;
}

class Team {
 public:
  // `is_interrupted` is called now and then, on the thread that makes the team.
  Team(int n_threads, std::function<bool()> is_interrupted)
      : n_threads_(n_threads), is_interrupted_(std::move(is_interrupted)), outer_(current_) {
    current_ = this;
  }
  Team(const Team&) = delete;
  ~Team() {
    is_over_ = true;
    for (std::thread& worker : workers_) {
      worker.join();
    }
    current_ = outer_;
  }

  // `task(i)` for i up to `count`, each in a Scope. Threads share them if about `cycles` for each
  // make that pay, and unless they already share an outer loop.
  template <class F>
  static void for_each(int count, double cycles, F task) {
    Team& team = *current_;
    auto run = [&](int i) {
      if (i && cycles > cycles_to_wake) {
        check_interrupt();
      }
      Scope scope;
      task(i);
    };
    if (!team.job_ && team.is_worth_sharing(count, cycles)) {
      return team.share(count, run);
    }
    for (int i = 0; i < count; ++i) {
      run(i);
    }
  }

  // Starts the workers ahead of many short loops, which take about `cycles` in all and have up to
  // `count` tasks each. No single one of them would repay that.
  static void expect(int count, double cycles) {
    Team& team = *current_;
    if (!team.job_ && team.is_worth_sharing(count, cycles / least_gain_on_start)) {
      team.start_workers(count);
    }
  }

  static void check_interrupt() {
    Team& team = *current_;
    if (std::this_thread::get_id() == team.leader_) {
      team.poll();
    }
    if (team.is_stopped_) {
      throw Interrupted{};
    }
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr double cycles_to_start = 4e5;
  static constexpr double least_gain_on_start =
      4;  // short loops share out less well than one long one
  static constexpr double cycles_to_wake = 2e4;
  static constexpr std::chrono::milliseconds between_checks{50};

  struct Job {
    int count;
    std::function<void(int)> task;
    std::atomic<int> next{0};
    std::atomic<bool> has_failed{false};
    std::exception_ptr error{};

    void work() {
      try {
        while (!has_failed) {
          const int i = next.fetch_add(1);
          if (i >= count) {
            break;
          }
          task(i);
        }
      } catch (...) {
        if (!has_failed.exchange(true)) {
          error = std::current_exception();
        }
      }
    }
  };

  bool is_worth_sharing(int count, double cycles) const {
    const double least = workers_.empty() ? cycles_to_start : cycles_to_wake;
    return n_threads_ > 1 && count > 1 && count * cycles > least;
  }

  bool start_worker() {
    if (!has_room_for_a_thread()) {
      return false;
    }
    try {
      workers_.emplace_back([this] { serve(); });
      return true;
    } catch (const std::system_error&) {
      return false;
    } catch (const std::bad_alloc&) {
      return false;
    }
  }

  void start_workers(int count) {
    // Fewer threads give the same result, so one that cannot start is no error.
    while (can_grow_ && int(workers_.size()) + 1 < std::min(n_threads_, count)) {
      can_grow_ = start_worker();
    }
  }

  void share(int count, std::function<void(int)> task) {
    start_workers(count);
    Job job{count, std::move(task)};
    job_ = &job;
    is_open_ = true;
    job.work();
    is_open_ = false;
    while (n_working_) {
      poll();
      std::this_thread::yield();
    }
    job_ = nullptr;
    if (is_stopped_) {
      throw Interrupted{};
    }
    if (job.error) {
      std::rethrow_exception(job.error);
    }
  }

  void serve() {
    current_ = this;
    while (!is_over_) {
      if (is_open_) {
        ++n_working_;
        // The job cannot end while a worker counts as working, nor the next one begin.
        if (is_open_) {
          job_.load()->work();
          is_open_ = false;
        }
        --n_working_;
      }
      std::this_thread::yield();
    }
  }

  void poll() {
    if (is_stopped_ || Clock::now() < last_check_ + between_checks) {
      return;
    }
    is_stopped_ = is_interrupted_();
    last_check_ = Clock::now();
  }

  static inline thread_local Team* current_ = nullptr;
  const int n_threads_;
  const std::function<bool()> is_interrupted_;
  Team* const outer_;  // a signal handler may fit too
  const std::thread::id leader_ = std::this_thread::get_id();
  Clock::time_point last_check_ = Clock::now();
  std::vector<std::thread> workers_;
  bool can_grow_ = true;
  std::atomic<Job*> job_{nullptr};
  std::atomic<int> n_working_{0};
  std::atomic<bool> is_open_{false}, is_over_{false}, is_stopped_{false};
};

}  // namespace robust
