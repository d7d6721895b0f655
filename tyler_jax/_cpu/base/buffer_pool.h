// Memory that outlives a call. malloc would hand it back to the system, and faulting it in again
// costs a small solve a third of its time.
#pragma once

#include <sys/mman.h>

#include <atomic>
#include <cstdlib>
#include <new>

namespace tyler::shelf {

// Sizes are powers of two, from 4 KB to 1 MB. Pages that are never touched cost nothing.
constexpr int kSmallest = 12, kSizes = 9, kPlaces = 64;
#if defined(__SANITIZE_ADDRESS__)
constexpr bool kOpen = false;  // The sanitizer needs each array's true end and lifetime.
#else
constexpr bool kOpen = true;
#endif
constexpr std::size_t kBudget = std::size_t{16} << 20;

// There is no lock, so a fork at any moment leaves the child a usable shelf.
inline std::atomic<void*> places[kSizes][kPlaces];
inline std::atomic<std::size_t> held{0};

// Returns the row of `places` for this many bytes, or -1.
inline int row_for(std::size_t bytes) {
  if (!kOpen || bytes <= 1U << (kSmallest - 1) || bytes > 1U << (kSmallest + kSizes - 1)) return -1;
  return 64 - __builtin_clzll(bytes - 1) - kSmallest;
}

inline std::size_t size_of(int row) { return std::size_t{1} << (kSmallest + row); }

// Faulting in small pages would take a sixth of a wide solve's time.
inline void* allocate(std::size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr std::size_t kHugePage = std::size_t{2} << 20;
  void* memory = nullptr;
  if (bytes >= kHugePage && posix_memalign(&memory, kHugePage, bytes) == 0) {
    madvise(memory, bytes, MADV_HUGEPAGE);
    return memory;
  }
#endif
  return std::malloc(bytes);
}

inline void* take(std::size_t bytes) {
  const int row = row_for(bytes);
  for (int k = 0; row >= 0 && k < kPlaces; ++k) {
    if (places[row][k].load(std::memory_order_relaxed) == nullptr) continue;
    if (void* memory = places[row][k].exchange(nullptr)) {
      held -= size_of(row);
      return memory;
    }
  }
  void* memory = allocate(row < 0 ? bytes : size_of(row));
  if (memory == nullptr) throw std::bad_alloc();
  return memory;
}

// Takes back what `take(bytes)` returned.
inline void give_back(void* memory, std::size_t bytes) {
  const int row = row_for(bytes);
  for (int k = 0; row >= 0 && k < kPlaces && held + size_of(row) <= kBudget; ++k) {
    void* empty = nullptr;
    if (places[row][k].load(std::memory_order_relaxed) != nullptr) continue;
    if (places[row][k].compare_exchange_strong(empty, memory)) {
      held += size_of(row);
      return;
    }
  }
  std::free(memory);
}

}  // namespace tyler::shelf
