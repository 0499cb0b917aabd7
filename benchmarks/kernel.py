"""Forward plus backward through a filter, on the fused kernel and on the torch module, in one run.

python benchmarks/kernel.py [--feet 4] [--dtype float64] [--device cpu]
"""

import argparse
import statistics
import time

import torch

from legbical_torch.filters import Filter, InEKF, Noise, State, Steps

FILTERS = {"inekf": InEKF}


def problem(streams: int, length: int, feet: int, like: torch.Tensor) -> tuple[State, Steps, Noise]:
    """Streams at unrelated phases of a gait, with shared process noise and per-step measurement noise."""
    torch.manual_seed(0)

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(shape).to(like)

    eye, zero, stance = torch.eye(3).to(like), like.new_zeros(streams, 3), 0.3 * normal(streams, feet, 3)
    contact = (torch.sin(torch.arange(length).to(like)[:, None] / 16 + 3 * normal(streams, 1, feet)) > -0.3).to(like)
    covariance = 1e-3 * torch.eye(15 + 3 * feet).to(like).expand(streams, -1, -1)
    state = State(eye.expand(streams, 3, 3), zero, zero, zero, zero, stance, covariance, contact[:, 0])
    measured = (stance[:, None] + 0.01 * normal(streams, length, feet, 3)).requires_grad_()
    gyro, acc = 0.1 * normal(streams, length, 3), normal(streams, length, 3) + 9.81 * eye[2]
    steps = Steps(like.new_full((streams, length), 0.005), gyro, acc, contact, measured)
    blocks = [deviation**2 * eye for deviation in (0.01, 0.1, 1e-5, 1e-4, 0.1)]
    blocks.append(0.02**2 * eye.repeat(streams, length, feet, 1, 1))
    return state, steps, Noise(*(block.requires_grad_() for block in blocks))


def steps_per_second(module: Filter, inputs: tuple[State, Steps, Noise], repeats: int) -> float:
    leaves = [part for group in inputs for part in group if part is not None and part.requires_grad]
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        gradients = torch.autograd.grad(module(*inputs)[0].velocity.square().sum(), leaves)
        assert gradients[-1].isfinite().all()  # which also waits for a GPU
        seconds.append(time.perf_counter() - start)
    return inputs[1].dt.numel() / statistics.median(seconds[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--filter", choices=FILTERS, default="inekf")
    parser.add_argument("--feet", type=int, default=4)
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error(f"--device {options.device} needs a GPU, and torch {torch.__version__} finds none.")
    like = torch.zeros((), dtype=getattr(torch, options.dtype), device=options.device)
    print(f"{vars(options)}, {torch.get_num_threads()} threads; median steps a second, forward and backward")
    # The torch module's rate does not depend on the chunk's length, and its memory does.
    plans = {"fused": ((8, 16, 64), 300, 15), "torch": ((8, 64, 256, 1024), 30, 3)}
    best = {}
    for backend, (batches, length, repeats) in plans.items():
        module = FILTERS[options.filter](backend)
        rates = {n: steps_per_second(module, problem(n, length, options.feet, like), repeats) for n in batches}
        print(f"{backend:6}", *(f"batch {n}: {rate:,.0f}" for n, rate in rates.items()), sep="   ")
        best[backend] = max(rates.values())
    print(f"The kernel is {best['fused'] / best['torch']:.0f} times the torch module, each at its best batch.")


if __name__ == "__main__":
    main()
