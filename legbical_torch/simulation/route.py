"""What the trotting robot is asked to do: a stand, then manoeuvres in random order while its body sways."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from legbical_torch.conventions import GRAVITY, Array

STAND = 0.5  # s before the first step
MANOEUVRE = 2.0  # s each

# Forward and leftward speed in units of sqrt(g L), and turn rate in units of sqrt(g / L), for a leg of length L.
MANOEUVRES = np.array(
    [
        [0.36, 0.0, 0.0],
        [-0.24, 0.0, 0.0],
        [0.0, 0.15, 0.04],
        [0.0, -0.15, -0.04],
        [0.22, 0.0, 0.16],
        [0.22, 0.0, -0.16],
        [-0.08, 0.05, 0.2],
        [0.08, -0.05, -0.2],
    ]
)
SWAY = np.array([0.16, 0.14, 0.18, 0.05])  # roll, pitch and yaw in rad, height in leg lengths
HEIGHT = 0.66  # of the hips over the feet's centres, in leg lengths


@dataclass(frozen=True)
class Route:
    """The base's desired motion at N control ticks, in the world frame unless stated."""

    heading: Array  # (N,) rad, the yaw without its sway
    turn_rate: Array  # (N,) rad/s
    height: Array  # (N,) m over the feet's centres
    velocity: Array  # (N, 3) m/s
    acceleration: Array  # (N, 3) m/s²
    rotation: Array  # (N, 3, 3) base to world
    angular_velocity: Array  # (N, 3) rad/s, base frame


def plan_route(seconds: float, tick: float, leg_length: float, rng: np.random.Generator) -> Route:
    """A route of at least `seconds`, sampled every `tick` seconds. A longer one begins with the shorter one."""
    t = np.arange(int(seconds / tick) + 3) * tick
    walking = np.maximum(t - STAND, 0.0)
    pace = np.sqrt(GRAVITY / leg_length)

    # Two unrelated tones an axis, so that no two axes move together for long.
    frequency = pace * np.array([[0.3], [0.65]]) * rng.uniform(0.75, 1.25, (2, 4))
    tones = np.sin(t[:, None, None] * frequency + rng.uniform(0, 2 * np.pi, (2, 4)))
    sway = _smoothstep(walking)[:, None] * SWAY * (0.65 * tones[:, 0] + 0.35 * tones[:, 1])

    # Whole shuffled rounds rather than independent draws: every 16 s holds every direction.
    index = (walking / MANOEUVRE).astype(int)
    rounds = [
        rng.permutation(MANOEUVRES) * rng.uniform(0.7, 1.0, (len(MANOEUVRES), 1))
        for _ in range(index[-1] // len(MANOEUVRES) + 1)
    ]
    goals = np.vstack([np.zeros(3), *rounds]) * pace * [leg_length, leg_length, 1.0]
    blend = _smoothstep((walking / MANOEUVRE - index) / 0.6)[:, None]
    forward, left, turn_rate = ((1 - blend) * goals[index] + blend * goals[index + 1]).T

    heading = np.cumsum(turn_rate) * tick
    height = leg_length * (HEIGHT + sway[:, 3])
    planar = (forward + 1j * left) * np.exp(1j * heading)
    velocity = np.column_stack([planar.real, planar.imag, np.gradient(height, tick)])
    rotation = Rotation.from_euler("xyz", np.column_stack([sway[:, 0], sway[:, 1], sway[:, 2] + heading]))
    angular_velocity = (rotation[:-1].inv() * rotation[1:]).as_rotvec() / tick
    return Route(
        heading=heading,
        turn_rate=turn_rate,
        height=height,
        velocity=velocity,
        acceleration=np.gradient(velocity, tick, axis=0),
        rotation=rotation.as_matrix(),
        angular_velocity=np.vstack([angular_velocity, angular_velocity[-1]]),
    )


def _smoothstep(x: Array) -> Array:
    """From 0 at x <= 0 to 1 at x >= 1, with no slope at either end."""
    x = np.clip(x, 0.0, 1.0)
    return x * x * (3 - 2 * x)
