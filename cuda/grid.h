// What one GPU thread does, and how many there are. gpu.cu launches it, and grid_on_host.cpp runs the same
// indexing and memory layout in a loop, so that they are tested where there is no GPU.
#pragma once
#include "ekf.h"
#include "inekf.h"
#include "replay.h"

namespace legbical {

using Filter = LB_FILTER<Number, LB_FEET>;
using Record = Filter::Record;

constexpr int64_t kRecordSize = sizeof(Record) / sizeof(Number);
constexpr int kBlockSize = 32;  // one warp a block spreads a small batch over the most multiprocessors

inline int64_t count_blocks(const Call& call) { return (call.streams + kBlockSize - 1) / kBlockSize; }

// The tape is (step, item, stream), so that a warp's accesses fall side by side.
struct StridedTape {
  Number* first;
  int64_t streams;

  LB_INLINE Record& open(int64_t, Record& scratch) const { return scratch; }

  LB_ROUTINE void close(int64_t step, const Record& record) const {
    const Number* from = reinterpret_cast<const Number*>(&record);
    for (int64_t i = 0; i < kRecordSize; ++i) first[(step * kRecordSize + i) * streams] = from[i];
  }

  LB_ROUTINE const Record& read(int64_t step, Record& scratch) const {
    Number* to = reinterpret_cast<Number*>(&scratch);
    for (int64_t i = 0; i < kRecordSize; ++i) to[i] = first[(step * kRecordSize + i) * streams];
    return scratch;
  }
};

template <bool Backward>
LB_INLINE void run_thread(const Call& call, int64_t block, int thread) {
  const int64_t stream = block * kBlockSize + thread;
  if (stream >= call.streams) return;
  const Group<Number> group(stream, call.streams);
  const StridedTape tape{call.tape ? static_cast<Number*>(call.tape) + stream : nullptr, call.streams};
  if constexpr (Backward) backward<Filter>(call, group, tape); else forward<Filter>(call, group, tape);
}

extern "C" int64_t legbical_tape_size(int64_t streams, int64_t steps) { return streams * steps * kRecordSize; }

}  // namespace legbical
