"""What training needs of any estimator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch

from legbical_torch.estimators.window import Window
from legbical_torch.filters import State, Trajectory
from legbical_torch.logs import Segment
from legbical_torch.parameters import Geometry, Values
from legbical_torch.robot import Robot


class Estimator(torch.nn.Module, ABC):
    """A torch module from a window of a log and parameter values to a trajectory."""

    recursive: bool  # whether a stream can be replayed in chunks, carrying a state
    absolute = False  # whether it measures its pose in the world, and so neither drifts nor starts from the truth

    def window(self, segments: Sequence[Segment], robot: Robot, dtype: torch.dtype = torch.float64) -> Window:
        """The segments' rows, with all that this estimator reads."""
        return Window.of(segments, robot, dtype)

    @abstractmethod
    def forward(
        self, window: Window, values: Values, state: State | None = None, statistics: bool = False
    ) -> tuple[Trajectory, State | None]:
        """The estimate at every row. With no `state`, each stream starts from the truth of its first row.

        Positions are then measured from that first row, so that a far origin costs no precision.
        """

    @abstractmethod
    def backend(self, feet: int, dtype: torch.dtype, device: torch.device) -> str:
        """The name of what does the work. The first call may compile it."""

    @abstractmethod
    def compile(self, data: Window) -> None:
        """Build now whatever the first call on such data would."""

    def better_start(self, data: Window, geometry: Sequence[Geometry]) -> Values:
        """Geometry that this estimator would rather be trained from, if any."""
        return {}

    def fuses_rows(self, window: Window) -> bool:
        """Whether the leg model and the loss should run compiled as well. That gives the window no gradient."""
        like = window.dt
        if window.requires_grad:
            return False
        return like.device.type == "cpu" and self.backend(window.contact.shape[-1], like.dtype, like.device) == "fused"
