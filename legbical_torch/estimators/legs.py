"""The paper's measurement model: from joint readings and parameters to foot measurements and their noise."""

import torch
from torch import Tensor

from legbical_torch.errors import LegbicalError
from legbical_torch.estimators.window import Window
from legbical_torch.filters import Noise, Steps
from legbical_torch.filters.rows import map_rows
from legbical_torch.parameters import Values


def foot_points(window: Window, values: Values) -> Tensor:
    """(..., F, 3) r = fk(q) + R_L ρ, in the IMU frame."""
    return window.foot_position + torch.einsum("...fij,fj->...fi", window.foot_rotation, values["foot_offset"])


def foot_jacobians(window: Window, points: Tensor) -> Tensor:
    """(..., F, D, 3) the columns of J = D_q r = J_v + J_ω × R_L ρ."""
    return window.linear + torch.linalg.cross(window.angular, (points - window.foot_position)[..., None, :])


class PositionModel:
    """Foot positions only, as the invariant filter uses them. cuda/legs.h holds the twin of `measure`."""

    operation = "LegPositions"
    parameters: tuple[str, ...] = ("foot_offset", "encoder", "kinematic")
    process: tuple[str, ...] = ("gyro", "accelerometer", "gyro_bias", "accelerometer_bias", "contact")

    def __call__(self, window: Window, values: Values, fused: bool = False) -> tuple[Steps, Noise]:
        position, noise = self.measure_fused(window, values) if fused else self.measure(window, values)
        steps = Steps(window.dt, window.gyro, window.acc, window.contact, position)
        return steps, Noise(**{name: values[name] for name in self.process}, foot_position=noise)

    def measure(self, window: Window, values: Values) -> tuple[Tensor, ...]:
        position = foot_points(window, values)
        columns = foot_jacobians(window, position)
        # R_kin = J Σ Jᵀ + R_add
        return position, columns.mT @ values["encoder"] @ columns + values["kinematic"]

    def measure_fused(self, window: Window, values: Values) -> tuple[Tensor, ...]:
        feet = window.contact.shape[-1]
        rows = (window.foot_position, window.foot_rotation, window.linear, window.angular)
        return map_rows(self.instance(window), self.flat(window, values), rows, ((feet, 3), (feet, 3, 3)))

    def instance(self, window: Window) -> str:
        feet, joints, _ = window.linear.shape[-3:]
        return f"{self.operation}<{feet},{joints}>"

    def flat(self, window: Window, values: Values) -> Tensor:
        """The operation's `Parameters`."""
        feet, joints, _ = window.linear.shape[-3:]
        for name in self.parameters:
            shape = (feet, 3) if name == "foot_offset" else (joints, joints) if "encoder" in name else (3, 3)
            if values[name].shape != shape:
                raise LegbicalError(f"{name} has shape {tuple(values[name].shape)}; this robot needs {shape}.")
        return torch.cat([values[name].flatten() for name in self.parameters])
