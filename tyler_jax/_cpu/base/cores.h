// How many threads a call may use. Each call asks anew, so no compiled program holds the number.
#pragma once

#include <sched.h>

#include <atomic>
#include <cstdlib>
#include <thread>

#include "base/simd.h"

namespace tyler::cores {

constexpr Index kMaxThreads = 512;

inline std::atomic<Index> quota{kMaxThreads};  // Of the process's cgroup, which Python reads.
inline std::atomic<Index> user_limit{0};       // Through threadpoolctl. 0 is no choice.

inline Index available() {
#if defined(__linux__)
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) return CPU_COUNT(&allowed);
#endif
  return std::max(1U, std::thread::hardware_concurrency());
}

// joblib sets OMP_NUM_THREADS in its workers.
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

// threadpoolctl ends a limit by setting the old number, after which the default must rule again.
inline void set_limit(Index count) {
  user_limit = count == default_limit() ? 0 : std::min(count, kMaxThreads);
}

}  // namespace tyler::cores
