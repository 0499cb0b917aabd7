"""What real legs do beyond the URDF. An effect that is absent from the values is zero, and costs nothing.

They correct the foot measurements. Their share in those measurements' noise is of second order, and is left out.
"""

import torch
from torch import Tensor

from legbical_torch import lie
from legbical_torch.estimators.window import Window
from legbical_torch.parameters import Values

EFFECTS = ("imu_rotation", "joint_offset", "foot_radius", "joint_delay")


def corrected_position(window: Window, values: Values, position: Tensor) -> Tensor:
    """(..., F, 3) a point that stands still in stance, in the axes that the IMU really has."""
    nudge = None  # of the joints, to first order: δq = offset + delay q̇, which looks at no later sample
    if "joint_offset" in values:
        nudge = window.chain @ values["joint_offset"]
    if "joint_delay" in values:
        nudge = values["joint_delay"] * window.joint_rates + (0 if nudge is None else nudge)
    if nudge is not None:
        position = position + (nudge[..., None] * window.linear).sum(-2)
    if "foot_radius" in values:
        position = position - values["foot_radius"] * window.rolled
    return position @ lie.small_rotation(values["imu_rotation"]) if "imu_rotation" in values else position


def corrected_velocity(window: Window, values: Values, position: Tensor, corrected: Tensor, velocity: Tensor) -> Tensor:
    """J q̇ + ω̃ × r at the `corrected` position. The joints' delay is left in: removing it would take q̈."""
    if not any(name in values for name in EFFECTS):
        return velocity
    spin = window.spin[..., None, :]
    own = velocity - torch.linalg.cross(spin, position)
    if "foot_radius" in values:
        own = own - values["foot_radius"] * window.rolling
    if "imu_rotation" in values:
        own = own @ lie.small_rotation(values["imu_rotation"])
    return own + torch.linalg.cross(spin, corrected)
