// The thread pool. The calling thread works too and never waits for a worker that has not begun, so
// no use of the pool can deadlock. Each task writes to memory of its own, so the results do not
// depend on timing. This file has no Python counterpart.
#pragma once

#include <unistd.h>

#include <array>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "base/cores.h"

namespace tyler {

using Clock = std::chrono::steady_clock;

struct Interrupted : std::exception {};

// Allocates the C++ runtime's thread-local exception state, by reading it. glibc would otherwise
// allocate it at this thread's first throw, and abort the process if no memory is left by then.
inline void prepare_to_throw() {
  [[maybe_unused]] const volatile int count = std::uncaught_exceptions();
}

// Cancels all tasks of a call, as on Ctrl-C, once `should_stop` returns true. Only the thread that
// made the call runs `should_stop`, at most once in each kPeriod.
class Interrupt {
 public:
  explicit Interrupt(std::function<bool()> should_stop) : should_stop_(std::move(should_stop)) {}

  void poll() {
    if (std::this_thread::get_id() != owner_ || stop_ || Clock::now() < next_) return;
    stop_ = should_stop_();
    next_ = Clock::now() + kPeriod;
  }

  // Throws `Interrupted`, in any thread, if the call has been cancelled.
  void check() {
    poll();
    if (stop_) throw Interrupted();
  }

 private:
  static constexpr std::chrono::milliseconds kPeriod{20};  // A user will not notice this delay.
  std::function<bool()> should_stop_;
  std::thread::id owner_ = std::this_thread::get_id();
  Clock::time_point next_ = Clock::now() + kPeriod;
  std::atomic<bool> stop_{false};
};

// One parallel loop: `count` tasks, each of which is run by the first thread to claim it.
struct Job {
  std::function<void(Index)> task;
  Index count = 0, threads = 1;
  std::vector<std::atomic<bool>> claimed;
  std::atomic<Index> done{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error;

  // Runs unclaimed tasks until none is left. A thread starts at the same task in every pass over
  // the data, because that task's rows are still in its cache.
  void run_tasks(Index thread) {
    for (Index step = 0; step < count; ++step) {
      const Index k = (thread * count / threads + step) % count;
      if (claimed[k] || claimed[k].exchange(true)) continue;
      try {
        if (!failed) task(k);
      } catch (...) {
        if (!failed.exchange(true)) error = std::current_exception();
      }
      ++done;
    }
  }
};

// A thread that waits for jobs. Each has its own condition variable, so a job wakes only the
// workers that it is posted to.
class alignas(64) Worker {
 public:
  // Returns the process's array of workers, which are never destroyed. A forked child has none of
  // their threads, and so gets a new array.
  static Worker* all() {
    struct Pool {
      pid_t process = getpid();
      std::array<Worker, cores::kMaxThreads> workers;
    };
    static std::atomic<Pool*> current{nullptr};
    Pool* pool = current;
    if (pool == nullptr || pool->process != getpid()) {
      auto fresh = std::make_unique<Pool>();
      if (current.compare_exchange_strong(pool, fresh.get())) pool = fresh.release();
    }
    return pool->workers.data();
  }

  // Gives this worker a job, and starts its thread if need be. If the system refuses a new thread,
  // the job's other threads do the work.
  void post(const std::shared_ptr<Job>& job, Index thread_index) {
    const std::lock_guard<std::mutex> lock(mutex_);
    try {
      if (jobs_posted_ == 0) std::thread([this] { worker_loop(); }).detach();
    } catch (const std::system_error&) {
      return;
    }
    ++jobs_posted_;
    job_ = job;
    thread_index_ = thread_index;
    has_job_ = true;
    wake_.notify_one();
  }

  // Returns how many jobs this worker has been given. Its thread starts with the first.
  Index jobs_posted() const { return jobs_posted_; }

 private:
  // A worker spins for this long before it sleeps. The next pass usually comes within that time,
  // and sooner than a sleeping thread would wake.
  static constexpr std::chrono::microseconds kSpin{300};

  // Waits until there is memory for `prepare_to_throw`, as a worker can start after memory has run
  // out. Meanwhile the job's other threads run its tasks.
  static void wait_for_memory() {
    constexpr std::size_t kProbeBytes = std::size_t{64} << 10;
    for (;;) {
      void* volatile probe = std::malloc(kProbeBytes);
      if (probe != nullptr) return std::free(probe);
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
  }

  void worker_loop() {
    wait_for_memory();
    prepare_to_throw();
    const FlushSubnormals flush;
    for (;;) {
      const auto spin_deadline = Clock::now() + kSpin;
      while (!has_job_ && Clock::now() < spin_deadline) std::this_thread::yield();
      std::unique_lock<std::mutex> lock(mutex_, std::defer_lock);
      while (!lock.try_lock()) std::this_thread::yield();
      wake_.wait(lock, [&] { return has_job_.load(); });
      has_job_ = false;
      const std::shared_ptr<Job> job = std::move(job_);
      const Index thread_index = thread_index_;
      lock.unlock();
      job->run_tasks(thread_index);
    }
  }

  std::mutex mutex_;
  std::condition_variable wake_;
  std::shared_ptr<Job> job_;
  Index thread_index_ = 0;
  std::atomic<bool> has_job_{false};
  std::atomic<Index> jobs_posted_{0};
};

// The threads that a computation may use: the calling thread, and the threads - 1 workers from
// index `first_worker` on.
struct ThreadGroup {
  Index threads = 1;
  Interrupt* interrupt = nullptr;
  Index first_worker = 0;

  // Returns the threads for nested loops in one of `count` parallel tasks. The workers that run
  // none of these tasks are divided evenly among them.
  ThreadGroup subgroup(Index task, Index count) const {
    const Index spare = std::max<Index>(threads - count, 0);
    const Index first = task * spare / count, last = (task + 1) * spare / count;
    return {1 + last - first, interrupt, first_worker + count - 1 + first};
  }

  void check_interrupt() const {
    if (interrupt != nullptr) interrupt->check();
  }

  // Runs task(0), ..., task(count - 1).
  template <class Task>
  void run(Index count, const Task& task) const {
    if (threads == 1 || count == 1) {
      for (Index k = 0; k < count; ++k) task(k);
    } else {
      run_parallel(count, std::cref(task));
    }
  }

 private:
  void run_parallel(Index count, std::function<void(Index)> task) const {
    const auto job = std::make_shared<Job>();
    job->task = std::move(task);
    job->count = count;
    job->threads = std::min(threads, count);
    job->claimed = std::vector<std::atomic<bool>>(count);
    Worker* workers = Worker::all() + first_worker;
    for (Index k = 1; k < job->threads; ++k) workers[k - 1].post(job, k);
    job->run_tasks(0);
    while (job->done < count) {
      if (interrupt != nullptr) interrupt->poll();
      std::this_thread::yield();
    }
    if (job->failed) std::rethrow_exception(job->error);
  }
};

}  // namespace tyler
