"""The paper's measurement model: from joint readings and parameters to foot measurements and their noise."""

import torch
from torch import Tensor

from legbical_torch.estimators.window import Window
from legbical_torch.filters import Noise, Steps
from legbical_torch.parameters import Values


def foot_points(window: Window, foot_offset: Tensor) -> tuple[Tensor, Tensor]:
    """r (..., F, 3) and J = D_q r (..., F, 3, D), in the IMU frame. Both are affine in the (F, 3) offset."""
    # r = fk(q) + R_L ρ,  J = J_v + J_ω × R_L ρ
    lever = (window.foot_rotation * foot_offset[:, None]).sum(-1)
    return window.foot_position + lever, window.linear + torch.linalg.cross(window.angular, lever[..., None], dim=-2)


def position_model(window: Window, values: Values) -> tuple[Steps, Noise]:
    """Foot positions only, as the invariant filter uses them."""
    position, jacobian = foot_points(window, values["foot_offset"])
    return Steps(window.dt, window.gyro, window.acc, window.contact, position), Noise(
        gyro=values["gyro"],
        accelerometer=values["accelerometer"],
        gyro_bias=values["gyro_bias"],
        accelerometer_bias=values["accelerometer_bias"],
        contact=values["contact"],
        # R_kin = J Σ Jᵀ + R_add
        foot_position=jacobian @ values["encoder"] @ jacobian.mT + values["kinematic"],
    )
