// The CUDA entry: one thread a stream, with no barriers and no shared memory.
#include <cuda_runtime.h>

#include "grid.h"

namespace legbical {
namespace {

template <bool Backward>
__global__ void __launch_bounds__(kBlockSize) replay(const __grid_constant__ Call call) {
  run_thread<Backward>(call, blockIdx.x, threadIdx.x);
}

// Only queues the work. Neither call waits for the device.
template <bool Backward>
int launch(const Call& call, int device, void* stream) {
  if (const cudaError_t error = cudaSetDevice(device)) return error;
  replay<Backward><<<count_blocks(call), kBlockSize, 0, static_cast<cudaStream_t>(stream)>>>(call);
  return cudaGetLastError();
}

}  // namespace

extern "C" {
int legbical_forward(const Call* call, int device, void* stream) { return launch<false>(*call, device, stream); }
int legbical_backward(const Call* call, int device, void* stream) { return launch<true>(*call, device, stream); }
const char* legbical_error(int code) { return cudaGetErrorString(static_cast<cudaError_t>(code)); }
}

}  // namespace legbical
