// The CPU entry for the work around a filter that treats each row alone: the leg model and the loss. On a
// CPU, torch spends longer on these small products than the kernel does on the filter. A GPU leaves them to torch.
//
// The first input holds a stream's `Parameters`. In every tensor the items of a row are contiguous.
#include "call.h"
#include "legs.h"
#include "loss.h"
#include "threads.h"

namespace legbical {
namespace {

struct Row {
  const Call& call;
  int64_t stream, step;

  template <class Value>
  Value* at(const View& view) const { return reinterpret_cast<Value*>(view.data + stream * view.stream + step * view.step); }
  template <class Value>
  const Value* in(int i) const { return at<Value>(call.inputs[1 + i]); }
  const Vec3<Number>* vectors(int i) const { return in<Vec3<Number>>(i); }
  template <class Value>
  Value* out(int i) const { return at<Value>(call.outputs[i]); }  // in the backward pass, its gradient
  template <class Value>
  void give(int i, const Value& gradient) const {
    if (call.input_gradients[1 + i].data) *at<Value>(call.input_gradients[1 + i]) = gradient;
  }
};

template <class Operation, bool Backward>
int run(const Call& call, int threads) {
  using Parameters = typename Operation::Parameters;
  parallel_for(call.streams, threads, [&](int64_t stream) {
    const Row first{call, stream, 0};
    const Parameters given = *first.in<Parameters>(-1);
    Parameters bar{};
    for (int64_t step = 0; step < call.steps; ++step) {
      if constexpr (Backward) Operation::adjoint(Row{call, stream, step}, given, bar);
      else Operation::forward(Row{call, stream, step}, given);
    }
    if constexpr (Backward) first.give(-1, bar);
  });
  return 0;
}

}  // namespace

extern "C" {
int legbical_forward(const Call* call, int threads, void*) { return run<LB_OPERATION, false>(*call, threads); }
int legbical_backward(const Call* call, int threads, void*) { return run<LB_OPERATION, true>(*call, threads); }
}

}  // namespace legbical
