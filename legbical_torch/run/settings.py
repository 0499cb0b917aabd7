"""The types and limits of the options. conf/ holds their defaults and explains them."""

import math
from dataclasses import dataclass
from typing import Any

from legbical_torch.checks.mends import Mends
from legbical_torch.errors import LegbicalError, choices


def require(owner: object, key: str, *, positive: str = "", not_negative: str = "", **among: tuple[str, ...]) -> None:
    """Check the fields of `owner` that are named; `positive` and `not_negative` list them with spaces between."""
    for names, wanted in ((positive, "a positive number"), (not_negative, "0 or a positive number")):
        for name in names.split():
            value = getattr(owner, name)
            if value is not None and not (math.isfinite(value) and (value > 0 if names is positive else value >= 0)):
                raise LegbicalError(f"{key}{name} is {value}; expected {wanted}.")
    for name, known in among.items():
        if (value := getattr(owner, name)) not in known:
            raise LegbicalError(f"Unknown {key}{name} {value!r}. {choices(value, known)}")


@dataclass
class RobotSettings:
    name: str
    urdf: str
    feet: list[str]
    imu_frame: str
    planar: bool = False


@dataclass
class DataSettings(Mends):
    path: str | None
    train: Any
    val: Any
    test: Any
    truth_delay_s: float | None
    recording: str | None = None


@dataclass
class NoiseSettings:
    std: Any
    range: list[float]
    structure: str
    learn: bool


@dataclass
class GeometrySettings:
    start: Any
    bound: float
    prior: float
    learn: bool
    axes: str


@dataclass
class EffectSettings:
    use: str
    bound: float
    prior: float
    retune: bool = False  # of contact_timing alone

    def __post_init__(self) -> None:
        self.use = self.use.lower()
        require(self, "effects.*.", positive="bound prior", use=("auto", "true", "false"))


@dataclass
class LossSettings:
    name: str
    position: float
    rotation: float
    velocity: float
    tilt: float
    joint: float
    joint_rate: float
    stillness: float
    horizon_s: float

    def __post_init__(self) -> None:
        require(
            self,
            "loss.",
            name=("trajectory", "likelihood"),
            positive="horizon_s",
            not_negative="position rotation velocity tilt joint joint_rate stillness",
        )


@dataclass
class TrainerSettings:
    epochs: int | None
    batch: int
    chunk_s: float
    chunk: int | None
    burn_in_s: float
    stream_s: list[float]
    validations: int
    dtype: str
    accelerator: str
    devices: int
    progress_bar: bool

    def __post_init__(self) -> None:
        positive = "epochs batch chunk_s chunk validations devices"
        among = {"dtype": ("float64", "float32"), "accelerator": ("cpu", "cuda")}
        require(self, "trainer.", positive=positive, not_negative="burn_in_s", **among)
        if len(self.stream_s) != 2 or not 0 <= self.stream_s[0] <= self.stream_s[1] < math.inf:
            raise LegbicalError(f"trainer.stream_s is {self.stream_s}; expected [shortest, longest] in seconds.")
        if self.batch < self.devices:
            raise LegbicalError(f"trainer.batch is {self.batch}; expected a stream for each of {self.devices} devices.")


@dataclass
class FilterSettings:
    name: str
    initial_std: dict[str, float]


@dataclass
class SmootherSettings(FilterSettings):
    solver: str
    cold_start: list[str]
    kkt_tolerance: float
    feasibility_tolerance: float
    iterations: int
    longest_s: float

    def __post_init__(self) -> None:
        positive = "kkt_tolerance feasibility_tolerance iterations longest_s"
        require(self, "estimator.", positive=positive, solver=("newton", "fatrop"))
        if not self.cold_start or not set(self.cold_start) <= {"guess", "fatrop"}:
            raise LegbicalError(f"estimator.cold_start is {self.cold_start}; expected a list of guess, fatrop or both.")


@dataclass
class PrimeSettings(SmootherSettings):
    friction: float
    kappa: float
    ground_height: float
    gear_ratio: float
    armature: float | None
    marker_every: int

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "estimator.", positive="friction kappa gear_ratio marker_every", not_negative="armature")
        if self.solver != "newton" or "fatrop" in self.cold_start:
            raise LegbicalError(
                "estimator=prime is solved by Newton steps only: use solver=newton and cold_start=[guess]."
            )


@dataclass
class SimulationSettings:
    maker: str
    seconds: float
    rate: float
    offset: float
    noise_scale: float
    correlated: bool
    truth_delay_s: float
    foot_radius: float | None
    friction: float

    def __post_init__(self) -> None:
        positive = "seconds rate foot_radius friction"
        require(self, "simulation.", positive=positive, not_negative="offset noise_scale", maker=("exact", "mujoco"))


@dataclass
class Settings:
    robot: RobotSettings
    data: DataSettings
    noise: dict[str, NoiseSettings]
    geometry: dict[str, GeometrySettings]
    effects: dict[str, EffectSettings]
    error_bars: str
    loss: LossSettings
    trainer: TrainerSettings
    estimator: dict[str, Any]  # typed by whichever its name chooses
    optimizer: dict[str, Any]  # likewise
    simulation: SimulationSettings | None
    plots: bool
    backend: str
    seed: int
    out: str
    resume: bool
    overwrite: bool

    def __post_init__(self) -> None:
        require(
            self, "", not_negative="seed", backend=("auto", "fused", "torch"), error_bars=("auto", "all", "geometry")
        )


@dataclass
class CheckSettings:
    robot: RobotSettings
    data: DataSettings


@dataclass
class SimulateSettings:
    robot: RobotSettings
    simulation: SimulationSettings
    seed: int
    out: str
    overwrite: bool

    def __post_init__(self) -> None:
        require(self, "", not_negative="seed")
