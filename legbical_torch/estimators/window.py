"""Segments of logs as tensors. Whatever does not depend on the parameters is computed here, once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from legbical_torch import lie
from legbical_torch.conventions import Array
from legbical_torch.logs import Segment
from legbical_torch.parameters import Values
from legbical_torch.robot import Robot


class Window(NamedTuple):
    """Rows of a log, for F feet on chains of D joints. Leading axes are (rows,), or (streams, rows) once cut."""

    dt: Tensor  # s since the row before; 0 on a first row and in padding
    gyro: Tensor  # (3,) rad/s, of the row before: it drives the step to this row
    acc: Tensor  # (3,) m/s², likewise
    contact: Tensor  # (F,) 0 or 1
    foot_position: Tensor  # (F, 3) m, the URDF's foot in the IMU frame
    foot_rotation: Tensor  # (F, 3, 3) foot frame to IMU frame
    linear: Tensor  # (F, D, 3) each joint's column of the Jacobian of `foot_position`
    angular: Tensor  # (F, D, 3) the joints' axes in the IMU frame
    valid: Tensor  # 1 where the truth was seen
    true_rotation: Tensor  # (3, 3) IMU to world
    true_position: Tensor  # (3,) m, of the IMU if the marker were at the base's origin, from the segment's first row
    true_velocity: Tensor  # (3,) m/s, likewise, world frame
    base_rotation: Tensor  # (3, 3) base to world
    base_rotation_rate: Tensor  # (3, 3) its time derivative

    @classmethod
    def of(cls, segments: Sequence[Segment], robot: Robot, dtype: torch.dtype = torch.float64) -> "Window":
        """The segments' rows, one after another."""
        parts = [_arrays(segment, robot) for segment in segments]
        joined = (np.concatenate([part.pop(field) for part in parts]) for field in cls._fields)
        return cls(*(torch.from_numpy(array).to(dtype).contiguous() for array in joined))

    def cut(self, rows: Tensor, live: Tensor) -> "Window":
        """The (streams, rows) window of those rows. Where `live` is false it is padding."""
        window = Window(*(part.index_select(0, rows.flatten()).unflatten(0, rows.shape) for part in self))
        return window._replace(dt=window.dt * live, valid=window.valid * live)

    def to(self, device: torch.device) -> "Window":
        return Window(*(part.to(device) for part in self))


class Motion(NamedTuple):
    """The IMU frame in the world."""

    rotation: Tensor
    velocity: Tensor
    position: Tensor

    def body_velocity(self) -> Tensor:
        return lie.apply(self.rotation.mT, self.velocity)


def true_motion(window: Window, values: Values) -> Motion:
    """The truth, moved from the marker to the IMU."""
    # p_B = p_M - R_WB ρ_BM
    offset = values["marker_offset"]
    return Motion(
        window.true_rotation,
        window.true_velocity - window.base_rotation_rate @ offset,
        window.true_position - window.base_rotation @ offset,
    )


def _arrays(segment: Segment, robot: Robot) -> dict[str, Array]:
    legs, truth = robot.kinematics(segment.q), segment.reference
    rate = truth.rotation @ lie.hat(torch.from_numpy(np.array(truth.angular_velocity))).numpy()
    # Zero unless joints lie between the base and the IMU.
    step = 1e-6
    imu_velocity = np.zeros_like(legs.imu_position)
    if np.ptp(legs.imu_position, axis=0).any():
        imu_velocity = (robot.kinematics(segment.q + step * segment.dq).imu_position - legs.imu_position) / step
    return {
        "dt": np.diff(segment.t, prepend=segment.t[0]),
        "gyro": np.concatenate([segment.gyro[:1], segment.gyro[:-1]]),
        "acc": np.concatenate([segment.acc[:1], segment.acc[:-1]]),
        "contact": segment.contact.astype(float),
        "foot_position": legs.position,
        "foot_rotation": legs.rotation,
        "linear": legs.linear.mT,
        "angular": legs.angular.mT,
        "valid": truth.valid.astype(float),
        "true_rotation": truth.rotation @ legs.imu_rotation,
        "true_position": truth.position
        - truth.position[0]
        + np.einsum("tij,tj->ti", truth.rotation, legs.imu_position),
        "true_velocity": truth.velocity
        + np.einsum("tij,tj->ti", rate, legs.imu_position)
        + np.einsum("tij,tj->ti", truth.rotation, imu_velocity),
        "base_rotation": truth.rotation,
        "base_rotation_rate": rate,
    }
