// A worker's first exception must reach the caller even if no memory at all is left. `.ci/kernel`
// loads this test into Python with dlopen, like the kernel, because only then does glibc allocate
// the C++ runtime's thread-local storage on first use.

#include <sys/resource.h>

#include "base/thread_pool.h"

// Returns 0 if the caller catches the worker's std::bad_alloc. It leaves no memory to the process.
extern "C" int run() try {
  tyler::prepare_to_throw();  // The kernel does so at the start of each call.
  const auto caller = std::this_thread::get_id();
  std::atomic<bool> exhausted{false};
  tyler::ThreadGroup{2}.run(2, [&](tyler::Index) {
    if (std::this_thread::get_id() == caller) {  // Waiting leaves the other task to the worker.
      while (!exhausted) std::this_thread::yield();
      return;
    }
    const rlimit nothing{0, 0};
    if (setrlimit(RLIMIT_AS, &nothing) != 0) std::abort();
    for (void* volatile block = &exhausted; block != nullptr;) block = std::malloc(1);
    exhausted = true;
    throw std::bad_alloc();
  });
  return 1;
} catch (const std::bad_alloc&) {
  return 0;
}
