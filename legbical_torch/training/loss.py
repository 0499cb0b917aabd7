"""The paper's trajectory loss: a weighted SE(3) log error with the Euclidean channels that the truth has."""

from dataclasses import dataclass

import torch
from torch import Tensor

from legbical_torch import lie
from legbical_torch.estimators import Motion, Window, true_motion
from legbical_torch.estimators.dynamic_window import DynamicWindow
from legbical_torch.filters import Trajectory
from legbical_torch.filters.rows import map_rows
from legbical_torch.parameters import Values


@dataclass(frozen=True)
class TrajectoryLoss:
    """½ Σ eᵀ W e. Each field is the diagonal of W on one channel.

    Position and yaw drift without bound, so poses are compared as seen from each horizon's first that has truth.
    """

    position: float  # 1/m²
    rotation: float  # 1/rad²
    velocity: float  # s²/m², IMU frame
    tilt: float  # 1/rad², of the direction of gravity in the IMU frame
    joint: float = 0.0  # 1/rad², where the truth has joints
    joint_rate: float = 0.0  # s²/rad²

    def __call__(
        self, estimate: Trajectory, window: Window, values: Values, horizon: int | None, fused: bool = False
    ) -> Tensor:
        """(B, T) each row's loss, and 0 where there is no truth. The window is a whole number of `horizon` rows long.

        With no horizon, poses are compared in the world.
        """

        def split(part: Tensor) -> Tensor:
            return part.reshape(-1, horizon, *part.shape[2:]) if horizon else part

        motions = (estimate[:3], true_motion(window, values))
        estimated, truth = (Motion(*map(split, motion)) for motion in motions)
        total = self.compare(estimated, truth, split(window.valid), fused, relative=horizon is not None).view_as(
            window.valid
        )
        if isinstance(window, DynamicWindow) and estimate.joints is not None and estimate.joint_rates is not None:
            squares = self.joint * (window.true_joints - estimate.joints).square()
            squares = squares + self.joint_rate * (window.true_rates - estimate.joint_rates).square()
            total = total + window.valid * window.joints_known * squares.sum(-1) / 2
        return total

    def compare(
        self, estimate: Motion, truth: Motion, valid: Tensor, fused: bool = False, relative: bool = True
    ) -> Tensor:
        first = (torch.arange(len(valid), device=valid.device), valid.argmax(1))
        anchors = [
            (motion.rotation[first], motion.position[first]) for motion in (estimate if relative else truth, truth)
        ]
        if fused:
            weights = valid.new_tensor([self.position, self.rotation, self.velocity, self.tilt]).expand(len(valid), -1)
            parameters = torch.cat([*(part.flatten(1) for pose in anchors for part in pose), weights], 1)
            return map_rows("PoseLoss", parameters, (*estimate, *truth, valid), [()])[0]

        (rotation, position), (true_rotation, true_position) = (
            (origin.mT[:, None] @ motion.rotation, (motion.position - start[:, None]) @ origin)
            for motion, (origin, start) in zip((estimate, truth), anchors, strict=True)
        )
        # e = Log(X_GT⁻¹ X̂)
        shift, turn = lie.log_pose(true_rotation.mT @ rotation, lie.apply(true_rotation.mT, position - true_position))
        velocity = estimate.body_velocity() - truth.body_velocity()
        tilt = estimate.rotation[..., 2, :] - truth.rotation[..., 2, :]
        channels = ((self.position, shift), (self.rotation, turn), (self.velocity, velocity), (self.tilt, tilt))
        weighted = sum(weight * error.square() for weight, error in channels)
        return (valid[..., None] * weighted).sum(-1) / 2
