// The threads of one call. None outlives it, so a forked child inherits nothing.
// Python twin: _backend/threads.py.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <system_error>
#include <thread>
#include <vector>

#include "memory.hpp"

namespace robust {

// Thrown for a member that needs rare treatment, which only the array code has.
struct HandBack {};
struct Interrupted {};

class Team {
 public:
  // `is_interrupted` is called now and then, on the thread that makes the team.
  Team(int n_threads, bool (*is_interrupted)())
      : n_threads_(n_threads), is_interrupted_(is_interrupted), outer_(current_) {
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

  void share(int count, std::function<void(int)> task) {
    try {
      while (int(workers_.size()) + 1 < std::min(n_threads_, count)) {
        workers_.emplace_back([this] { serve(); });
      }
    } catch (const std::system_error&) {  // fewer threads give the same result
    }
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
  bool (*const is_interrupted_)();
  Team* const outer_;  // a signal handler may fit too
  const std::thread::id leader_ = std::this_thread::get_id();
  Clock::time_point last_check_ = Clock::now();
  std::vector<std::thread> workers_;
  std::atomic<Job*> job_{nullptr};
  std::atomic<int> n_working_{0};
  std::atomic<bool> is_open_{false}, is_over_{false}, is_stopped_{false};
};

}  // namespace robust
