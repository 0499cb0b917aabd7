// Runs the instructions of a CasADi function on many stages at once, a stage to a SIMD lane.
// smoothers/program.py writes the instructions, and names the operations in the order of `Operation`.
#include <algorithm>
#include <cmath>
#include <vector>

#include "threads.h"

namespace legbical {
namespace {

// So many that one jump is little beside an operation, and so few that the slots stay in the second-level cache.
constexpr int kLanes = 32;
struct alignas(64) Slot {
  double lane[kLanes];
};

enum Operation : int32_t {
  kCopy, kConst, kMulAdd, kMulSub, kSubMul,
  kAdd, kSub, kMul, kDiv, kNeg, kSq, kTwice, kInv, kSqrt, kSin, kCos, kLog, kFabs, kFmin, kFmax, kLt, kNot, kIfElseZero
};

// All are slots, but for a constant's index in `a`. The first slots are the columns of the inputs and the outputs.
struct Instruction {
  Operation operation;
  int32_t to, a, b, c;
};

template <class Value>
inline void fill(Slot& slot, Value value) {
#pragma omp simd simdlen(8)
  for (int i = 0; i < kLanes; ++i) slot.lane[i] = value(i);
}

// Visits a table's entries in strips one cache line wide, so that neither it nor its transpose leaves the cache.
template <class Visit>
inline void in_strips(int rows, int64_t columns, Visit visit) {
  for (int64_t start = 0; start < columns; start += 8)
    for (int row = 0; row < rows; ++row)
      for (int64_t column = start; column < std::min(start + 8, columns); ++column) visit(row, column);
}

void run(const Instruction* at, const Instruction* end, const double* constants, Slot* slots) {
  for (; at < end; ++at) {
    Slot& to = slots[at->to];
    const auto a = [&](int i) { return slots[at->a].lane[i]; };
    const auto b = [&](int i) { return slots[at->b].lane[i]; };
    const auto c = [&](int i) { return slots[at->c].lane[i]; };
    switch (at->operation) {
      case kCopy: fill(to, a); break;
      case kConst: fill(to, [&](int) { return constants[at->a]; }); break;
      case kMulAdd: fill(to, [&](int i) { return a(i) * b(i) + c(i); }); break;
      case kMulSub: fill(to, [&](int i) { return a(i) * b(i) - c(i); }); break;
      case kSubMul: fill(to, [&](int i) { return c(i) - a(i) * b(i); }); break;
      case kAdd: fill(to, [&](int i) { return a(i) + b(i); }); break;
      case kSub: fill(to, [&](int i) { return a(i) - b(i); }); break;
      case kMul: fill(to, [&](int i) { return a(i) * b(i); }); break;
      case kDiv: fill(to, [&](int i) { return a(i) / b(i); }); break;
      case kNeg: fill(to, [&](int i) { return -a(i); }); break;
      case kSq: fill(to, [&](int i) { return a(i) * a(i); }); break;
      case kTwice: fill(to, [&](int i) { return 2 * a(i); }); break;
      case kInv: fill(to, [&](int i) { return 1 / a(i); }); break;
      case kSqrt: fill(to, [&](int i) { return std::sqrt(a(i)); }); break;
      case kSin: fill(to, [&](int i) { return std::sin(a(i)); }); break;
      case kCos: fill(to, [&](int i) { return std::cos(a(i)); }); break;
      case kLog: fill(to, [&](int i) { return std::log(a(i)); }); break;
      case kFabs: fill(to, [&](int i) { return std::fabs(a(i)); }); break;
      case kFmin: fill(to, [&](int i) { return std::fmin(a(i), b(i)); }); break;
      case kFmax: fill(to, [&](int i) { return std::fmax(a(i), b(i)); }); break;
      case kLt: fill(to, [&](int i) { return a(i) < b(i) ? 1.0 : 0.0; }); break;
      case kNot: fill(to, [&](int i) { return a(i) == 0 ? 1.0 : 0.0; }); break;
      case kIfElseZero: fill(to, [&](int i) { return a(i) != 0 ? b(i) : 0.0; }); break;
    }
  }
}

}  // namespace

// `arrays` holds the inputs, then the outputs, and `sizes` the row length of each.
extern "C" void legbical_run(const Instruction* program, int64_t length, const double* constants, int64_t slot_count,
                             int64_t stages, int inputs, int outputs, double** arrays, const int64_t* sizes,
                             int threads) {
  const int64_t groups = (stages + kLanes - 1) / kLanes, parts = std::min<int64_t>(groups, threads);
  parallel_for(parts, threads, [&](int64_t part) {
    std::vector<Slot> slots(slot_count);
    for (int64_t first = part * kLanes; first < stages; first += parts * kLanes) {
      const int count = std::min<int64_t>(kLanes, stages - first);
      Slot* columns = slots.data();
      for (int i = 0; i < inputs + outputs; columns += sizes[i++]) {
        const int64_t size = sizes[i];
        double* rows = arrays[i] + first * size;
        if (i == inputs) run(program, program + length, constants, slots.data());
        if (i < inputs) {
          in_strips(count, size, [&](int row, int64_t j) { columns[j].lane[row] = rows[row * size + j]; });
        } else {
          in_strips(count, size, [&](int row, int64_t j) { rows[row * size + j] = columns[j].lane[row]; });
        }
      }
    }
  });
}

}  // namespace legbical
