// The CUDA entry's grid as a loop on the CPU, for tests. The last thread runs first: no order may matter.
#include "grid.h"

namespace legbical {

template <bool Backward>
int launch(const Call& call) {
  for (int64_t block = count_blocks(call) - 1; block >= 0; --block)
    for (int thread = kBlockSize - 1; thread >= 0; --thread) run_thread<Backward>(call, block, thread);
  return 0;
}

extern "C" {
int legbical_forward(const Call* call, int, void*) { return launch<false>(*call); }
int legbical_backward(const Call* call, int, void*) { return launch<true>(*call); }
}

}  // namespace legbical
