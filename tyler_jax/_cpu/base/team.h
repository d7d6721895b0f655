// Threads. The caller works too and never waits for a worker that has not begun, so no use can
// deadlock. Tasks write to places of their own, so timing changes no bit.
#pragma once

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "base/simd.h"

namespace tyler {

using Clock = std::chrono::steady_clock;

struct Interrupted : std::exception {};

// Ends all tasks of a call once `wants_stop`, which only the calling thread may run, is true.
class Interrupt {
 public:
  explicit Interrupt(std::function<bool()> wants_stop) : wants_stop_(std::move(wants_stop)) {}

  void poll() {
    if (std::this_thread::get_id() != owner_ || stop_ || Clock::now() < next_) return;
    stop_ = wants_stop_();
    next_ = Clock::now() + kPeriod;
  }

  void check() {
    poll();
    if (stop_) throw Interrupted();
  }

 private:
  static constexpr std::chrono::milliseconds kPeriod{20};  // No person notices so short a wait.
  std::function<bool()> wants_stop_;
  std::thread::id owner_ = std::this_thread::get_id();
  Clock::time_point next_ = Clock::now() + kPeriod;
  std::atomic<bool> stop_{false};
};

struct Job {
  std::function<void(Index)> task;
  Index count = 0, threads = 1;
  std::vector<std::atomic<bool>> taken;
  std::atomic<Index> done{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error;

  // Each thread starts at the same task in every pass, whose rows are still in its cache.
  void work(Index thread) {
    for (Index step = 0; step < count; ++step) {
      const Index k = (thread * count / threads + step) % count;
      if (taken[k] || taken[k].exchange(true)) continue;
      try {
        if (!failed) task(k);
      } catch (...) {
        if (!failed.exchange(true)) error = std::current_exception();
      }
      ++done;
    }
  }
};

class Pool {
 public:
  // A pool is never destroyed. A forked child has none of its threads, and gets a new one.
  static Pool& get() {
    static std::atomic<Pool*> current{nullptr};
    Pool* pool = current;
    if (pool == nullptr || pool->process_ != getpid()) current = pool = new Pool;
    return *pool;
  }

  void post(const std::shared_ptr<Job>& job) {
    const std::lock_guard<std::mutex> lock(mutex_);
    try {
      for (; workers_ + 1 < job->threads; ++workers_) {
        std::thread([this, thread = workers_ + 1] { serve(thread); }).detach();
      }
    } catch (const std::system_error&) {
      job->threads = workers_ + 1;
    }
    job_ = job;
    ++posted_;
    wake_.notify_all();
  }

 private:
  // The next pass usually comes within this time, and sooner than a sleeping thread would wake.
  static constexpr std::chrono::microseconds kSpin{300};

  void serve(Index thread) {
    const FlushSubnormals flush;
    for (std::uint64_t seen = 0;;) {
      const auto patience = Clock::now() + kSpin;
      while (posted_ == seen && Clock::now() < patience) std::this_thread::yield();
      std::unique_lock<std::mutex> lock(mutex_, std::defer_lock);
      while (!lock.try_lock()) std::this_thread::yield();
      wake_.wait(lock, [&] { return posted_ != seen; });
      seen = posted_;
      const std::shared_ptr<Job> job = job_;
      lock.unlock();
      if (thread < job->threads) job->work(thread);
    }
  }

  pid_t process_ = getpid();
  std::mutex mutex_;
  std::condition_variable wake_;
  std::shared_ptr<Job> job_;
  std::atomic<std::uint64_t> posted_{0};
  Index workers_ = 0;
};

struct Team {
  Index threads = 1;
  Interrupt* interrupt = nullptr;

  Team alone() const { return {1, interrupt}; }

  void check() const {
    if (interrupt != nullptr) interrupt->check();
  }

  // Runs task(0), ..., task(count - 1).
  template <class Task>
  void run(Index count, const Task& task) const {
    if (threads == 1 || count == 1) {
      for (Index k = 0; k < count; ++k) task(k);
    } else {
      share(count, std::cref(task));
    }
  }

 private:
  void share(Index count, std::function<void(Index)> task) const {
    const auto job = std::make_shared<Job>();
    job->task = std::move(task);
    job->count = count;
    job->threads = std::min(threads, count);
    job->taken = std::vector<std::atomic<bool>>(count);
    Pool::get().post(job);
    job->work(0);
    while (job->done < count) {
      if (interrupt != nullptr) interrupt->poll();
      std::this_thread::yield();
    }
    if (job->failed) std::rethrow_exception(job->error);
  }
};

}  // namespace tyler
