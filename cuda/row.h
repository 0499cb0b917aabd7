// How the operations of rows.cpp reach their tensors. In every tensor the items of a row are contiguous.
#pragma once
#include "call.h"
#include "matrix.h"

namespace legbical {

// One row of one stream. Input -1 holds the stream's `Parameters`.
struct Row {
  const Call& call;
  int64_t stream, step;

  Row at(int64_t other) const { return {call, stream, other}; }

  template <class Value>
  const Value* in(int i) const {
    const View& view = call.inputs[1 + i];
    if (1 + i < call.first_table) return find<Value>(view);
    return reinterpret_cast<const Value*>(view.data + call.rows[stream * call.steps + step] * view.step);
  }
  const Vec3<Number>* vectors(int i) const { return in<Vec3<Number>>(i); }

  template <class Value>
  Value* out(int i) const { return find<Value>(call.outputs[i]); }  // in the backward pass, its gradient

  bool wants(int i) const { return call.input_gradients[1 + i].data; }
  template <class Value>
  void give(int i, const Value& gradient) const {
    if (wants(i)) *find<Value>(call.input_gradients[1 + i]) = gradient;
  }

 private:
  template <class Value>
  Value* find(const View& view) const {
    return reinterpret_cast<Value*>(view.data + stream * view.stream + step * view.step);
  }
};

// For an operation whose rows are independent.
template <class Operation>
struct EachRow {
  template <class Parameters>
  static void forward(Row row, const Parameters& given) {
    for (; row.step < row.call.steps; ++row.step) Operation::forward_row(row, given);
  }

  template <class Parameters>
  static void adjoint(Row row, const Parameters& given, Parameters& bar) {
    for (; row.step < row.call.steps; ++row.step) Operation::adjoint_row(row, given, bar);
  }
};

}  // namespace legbical
