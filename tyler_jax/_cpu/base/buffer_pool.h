// A pool that keeps freed buffers from one call to the next. malloc would return them to the
// operating system, and faulting their pages in again costs a small solve a third of its time. This
// file has no Python counterpart.
#pragma once

#include <sys/mman.h>

#include <atomic>
#include <cstdlib>
#include <new>

namespace tyler::buffer_pool {

// The size classes are the powers of two from 4 KB to 1 MB, and each has kSlots slots. Rounding a
// size up is free, because pages that are never touched take no memory.
constexpr int kMinLog2Bytes = 12, kSizeClasses = 9, kSlots = 64;
#if defined(__SANITIZE_ADDRESS__)
constexpr bool kEnabled = false;  // AddressSanitizer must see each array's true end and lifetime.
#else
constexpr bool kEnabled = true;
#endif
constexpr std::size_t kMaxPooledBytes = std::size_t{16} << 20;

// The pool is lock-free, so a fork at any moment leaves the child process a usable pool.
inline std::atomic<void*> slots[kSizeClasses][kSlots];
inline std::atomic<std::size_t> pooled_bytes{0};

// Returns the size class for this many bytes, or -1 if such buffers are not pooled.
inline int size_class_of(std::size_t bytes) {
  if (!kEnabled || bytes <= 1U << (kMinLog2Bytes - 1) ||
      bytes > 1U << (kMinLog2Bytes + kSizeClasses - 1))
    return -1;
  return 64 - __builtin_clzll(bytes - 1) - kMinLog2Bytes;
}

inline std::size_t class_bytes(int size_class) {
  return std::size_t{1} << (kMinLog2Bytes + size_class);
}

// Allocates new memory, in huge pages if it is large. Faulting in small pages would take a sixth of
// the time of a solve with many columns.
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

// Returns a buffer of at least this size, from the pool if it has one.
inline void* acquire(std::size_t bytes) {
  const int size_class = size_class_of(bytes);
  for (int k = 0; size_class >= 0 && k < kSlots; ++k) {
    if (slots[size_class][k].load(std::memory_order_relaxed) == nullptr) continue;
    if (void* memory = slots[size_class][k].exchange(nullptr)) {
      pooled_bytes -= class_bytes(size_class);
      return memory;
    }
  }
  void* memory = allocate(size_class < 0 ? bytes : class_bytes(size_class));
  if (memory == nullptr) throw std::bad_alloc();
  return memory;
}

// Returns a buffer from `acquire(bytes)` to the pool, or frees it if the pool is full.
inline void release(void* memory, std::size_t bytes) {
  const int size_class = size_class_of(bytes);
  for (int k = 0;
       size_class >= 0 && k < kSlots && pooled_bytes + class_bytes(size_class) <= kMaxPooledBytes;
       ++k) {
    void* empty = nullptr;
    if (slots[size_class][k].load(std::memory_order_relaxed) != nullptr) continue;
    if (slots[size_class][k].compare_exchange_strong(empty, memory)) {
      pooled_bytes += class_bytes(size_class);
      return;
    }
  }
  std::free(memory);
}

}  // namespace tyler::buffer_pool
