// The CPU entry for the smoothers: a compiled CasADi function mapped over stages, and the banded Cholesky.
// smoothers/stage.py and smoothers/band.py hold the twins that run where there is no compiler.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "threads.h"

extern "C" {

using Stage = int (*)(const double** inputs, double** outputs, long long* integers, double* work, int memory);

// `sizes` holds the row length of each input, then of each output.
void legbical_map(Stage stage, int64_t work_size, int64_t stages, int inputs, int outputs, double** arrays,
                  const int64_t* sizes, int threads) {
  constexpr int64_t kBatch = 64;
  legbical::parallel_for((stages + kBatch - 1) / kBatch, threads, [&](int64_t batch) {
    std::vector<double> work(work_size);
    std::vector<double*> rows(inputs + outputs);
    for (int64_t k = batch * kBatch; k < std::min(stages, (batch + 1) * kBatch); ++k) {
      for (size_t i = 0; i < rows.size(); ++i) rows[i] = arrays[i] + k * sizes[i];
      stage(const_cast<const double**>(rows.data()), rows.data() + inputs, nullptr, work.data(), 0);
    }
  });
}

#ifdef LB_WIDTH
// Sums the stages' Hessians into LAPACK's lower band storage and factors it, in one pass that stays in the cache.
// A stage's first `earlier` values lie in the columns of the stage before. Returns 0 if it is positive definite.
int legbical_factor(const double* values, int64_t stages, int64_t count, int64_t earlier, const int64_t* slots,
                    int64_t size, double damping, double* band) {
  typedef double Vector __attribute__((vector_size(32), aligned(8), may_alias));
  constexpr int kWidth = LB_WIDTH, kVectors = (kWidth + 3) / 4;
  // The last kWidth columns, followed by zeros so that every update has one fixed length.
  double recent[kWidth][kWidth + 4 * kVectors] = {};
  int newest = 0;
  for (int64_t k = 0; k < stages; ++k) {
    double* block = band + k * size * kWidth;
    std::fill_n(block, size * kWidth, 0.0);
    for (int64_t i = earlier; i < count; ++i) block[slots[i]] = values[k * count + i];
    for (int64_t i = 0; i < earlier && k + 1 < stages; ++i) block[slots[i]] += values[(k + 1) * count + i];

    for (double* column = block; column < block + size * kWidth; column += kWidth) {
      Vector sum[kVectors] = {};
      // The column of `age` before this one reaches only its first kWidth - age rows.
#pragma GCC unroll 64
      for (int reach = 1; reach <= kVectors; ++reach) {
        for (int age = std::min(kWidth - 1, kWidth + 3 - 4 * reach); age > std::max(0, kWidth - 1 - 4 * reach); --age) {
          const double* tail = recent[newest - age + (newest < age ? kWidth : 0)] + age;
#pragma GCC unroll 64
          for (int v = 0; v < reach; ++v) sum[v] += tail[0] * reinterpret_cast<const Vector*>(tail)[v];
        }
      }
      double taken[4 * kVectors];
      std::memcpy(taken, sum, sizeof(taken));
      column[0] *= 1 + damping;
      const double pivot = column[0] - taken[0];
      if (!(pivot > 0 && pivot < HUGE_VAL)) return 1;
      const double scale = 1 / std::sqrt(pivot);
#pragma omp simd
      for (int i = 0; i < kWidth; ++i) recent[newest][i] = column[i] = (column[i] - taken[i]) * scale;
      newest = newest + 1 == kWidth ? 0 : newest + 1;
    }
  }
  return 0;
}
#endif

}  // extern "C"
