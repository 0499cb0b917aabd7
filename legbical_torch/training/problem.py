"""One calibration problem: the parameters, and the loss on the training and the validation data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from legbical_torch.parameters import Parameters, Values
from legbical_torch.training.likelihood import LikelihoodLoss, noise_of_legs
from legbical_torch.training.objective import Objective
from legbical_torch.training.stillness import Stillness
from legbical_torch.training.streams import Streams


@dataclass
class Problem:
    parameters: Parameters
    train: Objective
    train_streams: Streams
    val: Objective
    val_streams: Streams
    stillness: Stillness | None
    stillness_weight: float

    def values(self, coordinates: Tensor | None = None) -> Values:
        """In the data's precision. The coordinates themselves are always float64."""
        values, dtype = self.parameters(coordinates), self.train.data.dt.dtype
        return values if dtype == torch.float64 else {name: value.to(dtype) for name, value in values.items()}

    def better_start(self) -> Values:
        """Values that the data suggests before any training, if any."""
        data, found = self.train.data, {}
        if isinstance(self.train.loss, LikelihoodLoss):
            found = noise_of_legs(data, self.parameters.covariances)
        if self.stillness:
            return found | self.stillness.values()
        return found | self.train.estimator.better_start(data, self.parameters.geometry)

    def penalty(self, values: Values) -> Tensor | float:
        return self.stillness_weight * self.stillness(values) if self.stillness else 0.0

    def training_loss(self, values: Values) -> Tensor:
        return self.train.mean(values, self.train_streams.rounds()) + self.penalty(values)

    def move_to(self, device: torch.device) -> None:
        self.parameters.to(device)
        self.train.data, self.val.data = self.train.data.to(device), self.val.data.to(device)
        self.stillness = self.stillness and self.stillness.to(self.train.data.dt)
