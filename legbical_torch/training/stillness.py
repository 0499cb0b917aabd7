"""The feet's channel of the loss. The truth has no feet, but it implies one thing: a stance foot stands still.

The base's error alone hardly tells one foot's offset from another's, as the filter averages over them. This
channel does, and it is quadratic in the geometry: it is summed once, and its minimum is where training starts.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import label
from torch import Tensor

from legbical_torch.conventions import Array, Mask
from legbical_torch.estimators import Window
from legbical_torch.parameters import Geometry, Values

_LONGEST_STANCE_S = 0.5
# As shares of a typical stance. The lag spans the transient of an impact; the average removes encoder noise,
# which is in the regressors too and would bias the offsets.
_LAG, _AVERAGE = 0.4, 0.125
# Deviations of the prior that decides what the motion leaves open, in m.
_SHARED_PRIOR, _OWN_PRIOR, _MARKER_PRIOR = 0.03, 0.015, 0.2


@dataclass(frozen=True)
class Stillness:
    """½ (ρ - best)ᵀ curvature (ρ - best): the excess of the stance feet's mean squared speed, in m²/s², halved."""

    best: Tensor  # (3F + 3,) foot offsets, then the marker offset
    curvature: Tensor

    def __call__(self, values: Values) -> Tensor:
        change = torch.cat([values["foot_offset"].flatten(), values["marker_offset"]]) - self.best
        return change @ self.curvature @ change / 2

    def values(self) -> Values:
        return {"foot_offset": self.best[:-3].view(-1, 3), "marker_offset": self.best[-3:]}

    def to(self, like: Tensor) -> "Stillness":
        return Stillness(self.best.to(like), self.curvature.to(like))

    @classmethod
    def fit(cls, data: Window, feet: Geometry, marker: Geometry) -> "Stillness":
        start, free = np.r_[feet.start.ravel(), marker.start], np.r_[feet.learn.ravel(), marker.learn]
        moments, independent = _moments(data)
        normal, count = moments[:-1, :-1], len(feet.start)
        prior = np.zeros_like(normal)
        prior[:-3, :-3] = np.kron(np.linalg.inv(_SHARED_PRIOR**2 + _OWN_PRIOR**2 * np.eye(count)), np.eye(3))
        prior[-3:, -3:] = np.eye(3) / _MARKER_PRIOR**2
        best, slope = start.copy(), (moments @ np.r_[start, 1])[:-1]
        for _ in range(3):  # the prior's weight is the variance that is left, which depends on the fit
            variance = np.r_[best, 1] @ moments @ np.r_[best, 1] / 3
            curvature = normal + max(variance, 1e-10) / independent * prior
            best[free] = start[free] - np.linalg.solve(curvature[np.ix_(free, free)], slope[free])
        return cls(torch.from_numpy(best), torch.from_numpy(curvature))


def _moments(data: Window) -> tuple[Array, float]:
    """The mean of Aᵀ A, where A (ρ, 1) is a stance foot's velocity, and how many independent samples it rests on."""
    dt = data.dt.double().numpy()
    stance = (data.contact * data.valid[:, None]).numpy().astype(bool) & (dt > 0)[:, None]
    size = 3 * stance.shape[1] + 4
    moments, samples = np.zeros((size, size)), 0
    if not stance.any():
        return moments, 1.0
    typical = min(_typical_run(stance), _LONGEST_STANCE_S / np.median(dt[dt > 0]))
    lag, width = max(round(_LAG * typical), 1), max(round(_AVERAGE * typical), 1)
    span = lag + width

    def change(signal: Array, rows: np.ndarray) -> Array:
        """Between the means over the first and the last `width` of the `span` rows after each of `rows`."""
        total = np.cumsum(signal, axis=0, dtype=float)
        return total[rows + span] - total[rows + lag] - total[rows + width] + total[rows]

    for foot, down in enumerate(stance.T):
        held = np.cumsum(down)
        rows = np.flatnonzero(held[span:] - held[:-span] == span)
        # p_foot = p_M - R_WB ρ_BM + R_WI (fk(q) + R_L ρ_foot)
        fixed = data.true_position[..., None] + data.true_rotation @ data.foot_position[:, foot, :, None]
        affine = torch.cat([data.true_rotation @ data.foot_rotation[:, foot], -data.base_rotation, fixed], -1)
        velocity = (change(affine.numpy(), rows) / change(np.cumsum(dt), rows)[:, None, None]).reshape(-1, 7)
        columns = np.r_[3 * foot : 3 * foot + 3, size - 4 : size]
        moments[np.ix_(columns, columns)] += velocity.T @ velocity
        samples += len(rows)
    return moments / max(samples, 1), max(samples / span, 1.0)


def _typical_run(stance: Mask) -> float:
    """The length in rows of the stance that a typical stance sample lies in, which chatter does not shorten."""
    runs, _ = label(stance, structure=[[0, 1, 0]] * 3)
    return float(np.median(np.bincount(runs.ravel())[runs[stance]]))
