// A parallel loop for the CPU entries.
#pragma once
#include <cstdint>
#ifndef _OPENMP
#include <thread>
#include <vector>
#endif

namespace legbical {

template <class Work>
void parallel_for(int64_t count, int threads, Work work) {
#ifdef _OPENMP
  // This shares torch's pool. Threads of our own would compete with its spinning workers.
#pragma omp parallel for num_threads(threads) schedule(dynamic) if (count > 1)
  for (int64_t i = 0; i < count; ++i) work(i);
#else
  std::vector<std::thread> pool;
  for (int64_t first = 0; first < threads && first < count; ++first)
    pool.emplace_back([&, first] {
      for (int64_t i = first; i < count; i += threads) work(i);
    });
  for (auto& thread : pool) thread.join();
#endif
}

}  // namespace legbical
