"""The paper's trajectory loss: a weighted SE(3) log error with the Euclidean channels that the truth has."""

from dataclasses import dataclass

import torch
from torch import Tensor

from legbical_torch import lie
from legbical_torch.estimators import Motion, Window, true_motion
from legbical_torch.filters import Trajectory
from legbical_torch.parameters import Values


def in_body(rotation: Tensor, vector: Tensor) -> Tensor:
    """Rᵀ x."""
    return (rotation * vector[..., None]).sum(-2)


def relative_to(motion: Motion | Trajectory, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each pose as seen from the one at `rows` (B, T)."""
    rotation = motion.rotation.take_along_dim(rows[..., None, None], 1)
    position = motion.position.take_along_dim(rows[..., None], 1)
    return rotation.mT @ motion.rotation, in_body(rotation, motion.position - position)


def anchor_rows(valid: Tensor, horizon: int | None) -> Tensor:
    """(B, T) for each row, the first row with truth among the `horizon` rows that it belongs to."""
    streams, length = valid.shape
    span = min(horizon or length, length)
    first = torch.nn.functional.pad(valid, (0, -length % span)).view(streams, -1, span).argmax(-1)
    first = first + torch.arange(0, length, span, device=valid.device)
    return first.repeat_interleave(span, 1)[:, :length]


@dataclass(frozen=True)
class TrajectoryLoss:
    """½ Σ eᵀ W e. Each field is the diagonal of W on one channel."""

    position: float  # 1/m²
    rotation: float  # 1/rad²
    velocity: float  # s²/m², IMU frame
    tilt: float  # 1/rad², of the direction of gravity in the IMU frame
    horizon: int | None  # rows; None for the whole window

    def __call__(self, estimate: Trajectory, window: Window, values: Values) -> Tensor:
        """The sum over the rows that have truth."""
        truth = true_motion(window, values)
        # Position and yaw drift without bound, so poses are compared as seen from each horizon's first.
        anchors = anchor_rows(window.valid, self.horizon)
        true_rotation, true_position = relative_to(truth, anchors)
        rotation, position = relative_to(estimate, anchors)
        # e = Log(X_GT⁻¹ X̂)
        shift, turn = lie.log_pose(true_rotation.mT @ rotation, in_body(true_rotation, position - true_position))
        velocity = in_body(estimate.rotation, estimate.velocity) - in_body(truth.rotation, truth.velocity)
        tilt = estimate.rotation[..., 2, :] - truth.rotation[..., 2, :]
        channels = ((self.position, shift), (self.rotation, turn), (self.velocity, velocity), (self.tilt, tilt))
        weighted = sum(weight * error.square() for weight, error in channels)
        return (window.valid[..., None] * weighted).sum() / 2
