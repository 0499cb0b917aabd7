"""How often the 95% error bars cover the planted offsets, on exact-model logs with the default settings.

python benchmarks/coverage.py [--seeds 20] [--seconds 40]
"""

import argparse

import numpy as np

from legbical_torch import Robot, calibrate
from legbical_torch.simulation.exact import simulate_exact
from legbical_torch.simulation.planted import Planted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=40.0)
    options, robot, rows = parser.parse_args(), Robot.bundled("go1"), []
    for seed in range(options.seeds):
        planted = Planted.draw(robot, seed)
        log = simulate_exact(robot, planted, options.seconds, seed=seed)
        result = calibrate([log], robot, ["trainer.progress_bar=false"])
        found, bars = result.calibration.geometry, result.calibration.uncertainty["geometry"]
        errors = np.abs(
            np.r_[found["foot_offset"] - planted.foot_offset, [found["marker_offset"] - planted.marker_offset]]
        )
        widths = np.array([*bars["foot_offset"].values(), bars["marker_offset"]], dtype=float)
        rows.append(((errors < widths).mean(), errors.max(), result.metrics["test"]["after"]["velocity_nees_per_dof"]))
        print("seed {}: covered {:.0%}, worst error {:.4f} m, held-out NEES {:.2f}".format(seed, *rows[-1]), flush=True)
    covered, worst, nees = np.array(rows).T
    print(f"covered {covered.mean():.1%}; worst error {worst.max():.4f} m; NEES {nees.min():.2f} to {nees.max():.2f}")


if __name__ == "__main__":
    main()
