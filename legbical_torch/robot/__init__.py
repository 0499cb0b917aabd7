"""From a URDF to leg kinematics."""

from legbical_torch.robot.kinematics import Kinematics
from legbical_torch.robot.robot import Robot

__all__ = ["Kinematics", "Robot"]
