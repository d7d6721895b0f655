// The number of threads that a call may use. Each call reads it anew, so it is never baked into a
// compiled program. `_cpu/threads.py` supplies the limits that only Python can see.
#pragma once

#include <sched.h>

#include <atomic>
#include <cstdlib>
#include <thread>

#include "base/simd.h"

namespace tyler::cores {

constexpr Index kMaxThreads = 512;

inline std::atomic<Index> quota{kMaxThreads};  // The CPU quota of the process's cgroup, in cores.
inline std::atomic<Index> user_limit{0};       // The limit set through threadpoolctl, or 0 if none.

// Returns the number of cores that the calling thread may run on.
inline Index available() {
#if defined(__linux__)
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return std::max(1U, std::thread::hardware_concurrency());
}

// Returns the least of the available cores, the quota and OMP_NUM_THREADS, which joblib sets in its
// workers.
inline Index default_limit() {
  const char* setting = std::getenv("OMP_NUM_THREADS");  // NOLINT(concurrency-mt-unsafe)
  const Index requested = setting != nullptr ? std::strtol(setting, nullptr, 10) : 0;
  return std::min(
      {available(), quota.load(), requested > 0 ? requested : kMaxThreads, kMaxThreads});
}

inline Index limit() {
  const Index count = user_limit;
  return count > 0 ? count : default_limit();
}

// Sets the user's limit. threadpoolctl lifts a limit by setting the previous number again, so a
// number equal to the default restores the default, which may change later.
inline void set_limit(Index count) {
  user_limit = count == default_limit() ? 0 : std::min(count, kMaxThreads);
}

}  // namespace tyler::cores
