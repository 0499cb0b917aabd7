"""The feet's channel of the loss. The truth has no feet, but it implies one thing: a stance foot stands still.

The base's error alone hardly tells one foot's offset from another's, as the filter averages over them. This
channel does, and it is all but quadratic in the geometry: it is fitted once, and training starts at its minimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.ndimage import label
from torch import Tensor

from legbical_torch.conventions import Array, Mask
from legbical_torch.estimators import Window, true_motion
from legbical_torch.estimators.legs import foot_points
from legbical_torch.parameters import Geometry, Values
from legbical_torch.training.marker import fit_marker_rotation

_LONGEST_STANCE_S = 0.5
# As shares of a typical stance. The lag spans the transient of an impact; the average removes encoder noise,
# which is in the regressors too and would bias the offsets.
_LAG, _AVERAGE = 0.4, 0.125
_MOST_ROWS, _PIECES = 24_000, 24  # a longer log is sampled in pieces
_SHARED = 2.0  # an error that all feet share is expected to be this many times a foot's own
_SLOWEST = 0.003  # m/s; keeps the weight finite on a log without noise
_STEP = 1e-6  # of the finite differences, in m or rad


@dataclass(frozen=True)
class Stillness:
    """½ (ρ - best)ᵀ curvature (ρ - best): half the excess of the stance feet's mean squared speed.

    Its unit is the least such speed, so the better that stillness explains a log, the more it counts.
    """

    geometry: tuple[Geometry, ...]
    best: Tensor  # that geometry, flat
    curvature: Tensor
    given: Values  # what was held fixed
    notes: tuple[str, ...]

    def __call__(self, values: Values) -> Tensor:
        change = torch.cat([values[part.name].flatten() for part in self.geometry]) - self.best
        return change @ self.curvature @ change / 2

    def values(self) -> Values:
        return _named(self.geometry, self.best) | self.given

    def to(self, like: Tensor) -> "Stillness":
        return replace(self, best=self.best.to(like), curvature=self.curvature.to(like))

    @classmethod
    def fit(cls, data: Window, geometry: Sequence[Geometry]) -> "Stillness":
        """By Gauss-Newton. Each part's prior decides what the motion leaves open.

        The marker's rotation comes from the gyro: here a foot that sinks as it walks would pass for a pitch.
        """
        given = {
            part.name: torch.from_numpy(fit_marker_rotation(data, part))
            for part in geometry
            if part.name == "marker_rotation"
        }
        geometry = [part for part in geometry if part.name not in given]
        slip, notes = _Slip(data, geometry, given), []
        best, curvature = _solve(slip, geometry)
        # A flat foot does not turn in stance, so all that the fit sees of it is flex, which it places far up the leg.
        feet = next(part for part in geometry if part.name == "foot_offset")
        if (reach := np.abs(_named(geometry, best)[feet.name].numpy() - feet.start).max()) > feet.bound:
            held = replace(feet, prior=feet.prior / 100)
            best, curvature = _solve(slip, [held if part is feet else part for part in geometry])
            notes.append(
                f"The foot offsets are held near their start: the best fit is {reach:.2f} m away, which usually means "
                "that the feet hardly turn in stance. If the URDF is that far off, raise geometry.foot_offset.bound."
            )
        return cls(tuple(geometry), best, curvature, given, tuple(notes))


def _solve(slip: "_Slip", geometry: Sequence[Geometry]) -> tuple[Tensor, Tensor]:
    start = np.concatenate([part.start.ravel() for part in geometry])
    free = np.concatenate([part.learn.ravel() for part in geometry])
    prior = block_diag(*map(_prior_information, geometry)) / (3 * slip.independent)
    best, curvature = start.copy(), prior
    for _ in range(3 if slip.samples else 0):
        normal, slope, mean_square = slip.linearise(best)
        least = max(mean_square, _SLOWEST**2)
        curvature, slope = normal / least + prior, slope / least + prior @ (best - start)
        best[free] -= np.linalg.solve(curvature[np.ix_(free, free)], slope[free])
    return torch.from_numpy(best), torch.from_numpy(curvature)


def _named(geometry: Sequence[Geometry], flat: Tensor) -> Values:
    pieces = flat.split([part.start.size for part in geometry])
    return {part.name: piece.view(part.start.shape) for part, piece in zip(geometry, pieces, strict=True)}


def _prior_information(part: Geometry) -> Array:
    if part.start.ndim < 2:
        return np.eye(part.start.size) / part.prior**2
    feet, each = part.start.shape
    return np.kron(np.linalg.inv(_SHARED**2 + np.eye(feet)), np.eye(each)) / part.prior**2


def _typical_run(stance: Mask) -> float:
    """The length in rows of the stance that a typical stance sample lies in, which chatter does not shorten."""
    runs, _ = label(stance, structure=[[0, 1, 0]] * 3)
    return float(np.median(np.bincount(runs.ravel())[runs[stance]]))


class _Slip:
    """The stance feet's velocities in the world, as a function of the geometry."""

    def __init__(self, data: Window, geometry: Sequence[Geometry], given: Values) -> None:
        rows = torch.arange(len(data.dt))
        if len(rows) > _MOST_ROWS:
            rows = torch.cat([piece[: _MOST_ROWS // _PIECES] for piece in rows.tensor_split(_PIECES)])
        joined = rows.diff(prepend=rows[:1]) == 1
        self.data = data.cut(rows, joined, joined).to(torch.float64)
        self.geometry, self.given, dt = geometry, given, self.data.dt.numpy()
        stance = (self.data.contact * self.data.valid[:, None]).numpy().astype(bool) & (dt > 0)[:, None]
        typical = min(_typical_run(stance), _LONGEST_STANCE_S / np.median(dt[dt > 0])) if stance.any() else 0
        self.lag, self.width = max(round(_LAG * typical), 1), max(round(_AVERAGE * typical), 1)
        span, held = self.lag + self.width, np.cumsum(stance, axis=0)
        self.still = held[span:] - held[:-span] == span
        self.elapsed = self._change(np.cumsum(dt)).clip(min=1e-9)[:, None, None]
        self.samples = int(self.still.sum())
        self.independent = max(self.samples / span, 1.0)

    def _change(self, signal: Array) -> Array:
        """Between the sums over `width` rows that lie `lag` rows apart."""
        total = np.cumsum(signal, axis=0)
        summed = total[self.width :] - total[: -self.width]
        return summed[self.lag :] - summed[: -self.lag]

    def __call__(self, flat: Array) -> Array:
        """(rows, F, 3) m/s, and zero outside stance."""
        values = _named(self.geometry, torch.from_numpy(flat)) | self.given
        truth = true_motion(self.data, values)
        feet = truth.position[:, None] + foot_points(self.data, values) @ truth.rotation.mT
        return self._change(feet.numpy()) / self.elapsed * self.still[..., None]

    def linearise(self, flat: Array) -> tuple[Array, Array, float]:
        """The means of Jᵀ J, Jᵀ e and eᵀ e. A foot depends on no other foot's values, so all move at once."""
        error, feet, first = self(flat), self.still.shape[1], 0
        owners = []  # for each difference, the coordinate that it belongs to at each foot
        for part in self.geometry:
            index = first + np.arange(part.start.size).reshape(part.start.shape)
            owners += list(index.T if index.ndim == 2 else index.reshape(-1, 1).repeat(feet, 1))
            first += part.start.size
        moved = (flat + _STEP * np.isin(np.arange(len(flat)), owner) for owner in owners)
        columns = np.stack([(self(point) - error) / _STEP for point in moved] + [error], -1)
        moments = np.zeros((len(flat) + 1, len(flat) + 1))
        for foot, own in enumerate(np.array(owners).T):
            block = columns[:, foot].reshape(-1, len(own) + 1)
            moments[np.ix_([*own, -1], [*own, -1])] += block.T @ block / self.samples
        return moments[:-1, :-1], moments[:-1, -1], moments[-1, -1]
