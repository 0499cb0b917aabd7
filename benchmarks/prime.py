"""Whole PRIME calibrations from the command line, after one run to fill the caches.

python benchmarks/prime.py
"""

from timing import timed_train


def main() -> None:
    for experiment in ("prime_stride", "prime_go1"):
        timed_train([f"experiment={experiment}", "optimizer.updates=1"])
        print(f"{experiment}: {timed_train([f'experiment={experiment}'])}", flush=True)


if __name__ == "__main__":
    main()
