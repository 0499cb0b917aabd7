// The CPU entry: LB_LANES streams to a SIMD vector, and threads over groups of streams.
// native.py sets the LB_ macros, so one library holds one filter, contact count and number type.
#include "ekf.h"
#include "inekf.h"
#include "replay.h"
#include "threads.h"

namespace legbical {
namespace {

typedef Number Vector __attribute__((vector_size(LB_LANES * sizeof(Number))));
using Filter = LB_FILTER<Vector, LB_FEET>;
using Record = Filter::Record;

// A group's records lie one after another, and are written in place.
struct Tape {
  Record* records;
  Record& open(int64_t step, Record&) const { return records[step]; }
  void close(int64_t, const Record&) const {}
  const Record& read(int64_t step, Record&) const { return records[step]; }
};

int64_t count_groups(int64_t streams) { return (streams + LB_LANES - 1) / LB_LANES; }

template <class Pass>
void each_group(const Call& call, int threads, Pass pass) {
  const auto address = (reinterpret_cast<uintptr_t>(call.tape) + sizeof(Vector) - 1) & ~(sizeof(Vector) - 1);
  parallel_for(count_groups(call.streams), threads, [&](int64_t g) {
    pass(Group<Vector>(g, call.streams), Tape{reinterpret_cast<Record*>(address + g * call.steps * sizeof(Record))});
  });
}

}  // namespace

extern "C" {

// In numbers, with one vector spare for alignment.
int64_t legbical_tape_size(int64_t streams, int64_t steps) {
  return count_groups(streams) * steps * (sizeof(Record) / sizeof(Number)) + LB_LANES;
}

int legbical_forward(const Call* call, int threads, void*) {
  each_group(*call, threads, [&](const auto& group, const Tape& tape) { forward<Filter>(*call, group, tape); });
  return 0;
}

int legbical_backward(const Call* call, int threads, void*) {
  each_group(*call, threads, [&](const auto& group, const Tape& tape) { backward<Filter>(*call, group, tape); });
  return 0;
}

}  // extern "C"
}  // namespace legbical
