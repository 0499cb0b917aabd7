"""A torque controller that walks a planar biped on point feet, from the simulator's true state.

On one foot, four torques set four things: the base's height and pitch, and the swinging foot's place. The forward
speed is left to the footholds, which come from the linear inverted pendulum.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import CubicSpline

from legbical_torch.conventions import GRAVITY, Array
from legbical_torch.simulation.scene import Scene

if TYPE_CHECKING:
    from mujoco import MjData, MjModel

# Lengths are in L, the shorter leg's length, and times in sqrt(L / g).
STEP = 1.4  # the duration of a step; in longer ones the heavy swinging leg upsets the pendulum's forecast
HEIGHT, BOB = 0.8, 0.05  # of the hips, and how far it strays
PITCH = 0.2  # rad, the most that the base leans
SPEEDS = (0.25, 0.18, 0.1, -0.08, -0.15)
MANOEUVRE = 12.0  # the time from one speed to the next
LIFT = 0.08  # of a swinging foot
LANDING = 0.06  # a swinging foot sinks at this speed when its step is due to end, so it lands on time
ARRIVAL = 0.85  # the share of a step after which the foot is over its foothold
BODY_BANDWIDTH, FOOT_BANDWIDTH = 4.0, 9.0
X, Z, ANGLE = 0, 1, 2  # MuJoCo's coordinates of the base
PLANE = slice(0, 3, 2)


class Walk:
    """Puts the robot in `data` on its feet, near the joint angles `crouch`. Then call `torque` every `tick` s."""

    def __init__(
        self,
        scene: Scene,
        model: "MjModel",
        data: "MjData",
        seconds: float,
        tick: float,
        rng: np.random.Generator,
        crouch: Array,
    ) -> None:
        import mujoco

        self.scene, self.model, self.data, self.tick = scene, model, data, tick
        data.qpos[3:] = crouch
        mujoco.mj_kinematics(model, data)
        hips, knees = data.xanchor[3::2], data.xanchor[4::2]
        thighs, shins = np.linalg.norm([hips - knees, knees - data.site_xpos[:2]], axis=2)
        self.length = float(min(thighs + shins))
        self.pace = math.sqrt(GRAVITY / self.length)
        self._plan(seconds, HEIGHT * self.length - hips[:, 2].mean(), rng)
        self.jacobian, self.jacobian_rate = np.zeros((2, 2, 3, model.nv))
        self._stand()
        self.stance, self.began, self.lift_off = 0, 0, data.site_xpos[1, 0]

    def torque(self, k: int) -> Array:
        """(4,) N m at tick `k`. `data` must hold the position and velocity stages of the present state."""
        import mujoco

        data, feet = self.data, self.data.site_xpos[:2]
        if self._progress(k) > 0.6 and feet[1 - self.stance, 2] < 0:
            self.stance, self.began, self.lift_off = 1 - self.stance, k, feet[self.stance, 0]
        self._update_jacobians()
        order = [self.stance, 1 - self.stance]
        jacobian, drift = self.jacobian[order, PLANE], self.jacobian_rate[order, PLANE] @ data.qvel
        w, (place, rate, wanted) = BODY_BANDWIDTH * self.pace, self.posture[:, k]
        body = wanted + 2 * w * (rate - data.qvel[[Z, ANGLE]]) + w * w * (place - data.qpos[[Z, ANGLE]])
        legs = np.array([[0.0, 0.0], self._swing(k)]) - drift - 2 * FOOT_BANDWIDTH * self.pace * jacobian @ data.qvel

        # The unknowns are the accelerations a and the stance force f. τ = M a + b - Jᵀ f vanishes in the base's rows.
        size = self.model.nv
        dynamics = np.empty((size + 2, size))
        for row, unit in zip(dynamics, np.eye(size), strict=False):
            mujoco.mj_mulM(self.model, data, row, unit)
        dynamics[size:] = -jacobian[0]
        system = np.zeros((size + 2, size + 2))
        system[:3], system[3, Z], system[4, ANGLE], system[5:, :size] = dynamics.T[:3], 1, 1, jacobian.reshape(4, size)
        solution = np.linalg.solve(system, np.concatenate([-data.qfrc_bias[:3], body, legs.ravel()]))
        return np.clip((solution @ dynamics + data.qfrc_bias)[3:], -self.scene.effort, self.scene.effort)

    def fallen(self) -> bool:
        """Whether the base is near the floor or far from upright."""
        return not (self.data.qpos[Z] > 0.5 * self.length and abs(self.data.qpos[ANGLE]) < 0.8)

    def _plan(self, seconds: float, height: float, rng: np.random.Generator) -> None:
        """At every tick, the wanted speed, and the height and pitch with their first two derivatives."""
        t = np.arange(int(seconds / self.tick) + 3) * self.tick
        time = self.pace * t
        frequency = np.array([[0.25], [0.7]]) * rng.uniform(0.75, 1.25, (2, 2))
        tones = np.sin(time[:, None, None] * frequency + rng.uniform(0, 2 * np.pi, (2, 2)))
        sway = np.tanh(time / 5)[:, None] ** 2 * (0.65 * tones[:, 0] + 0.35 * tones[:, 1])
        posture = CubicSpline(t, sway * [BOB * self.length, PITCH] + [height, 0.0])
        self.posture = np.array([posture(t, order) for order in range(3)])
        rounds = int(time[-1] / MANOEUVRE / len(SPEEDS)) + 1
        speeds = np.concatenate([[0.0], *(rng.permutation(SPEEDS) for _ in range(rounds))])
        self.speed = self.pace * self.length * np.interp(time, MANOEUVRE * np.arange(len(speeds)), speeds)

    def _stand(self) -> None:
        import mujoco

        data = self.data
        data.qpos[Z] = self.posture[0, 0, 0]
        for _ in range(12):
            mujoco.mj_kinematics(self.model, data)
            mujoco.mj_comPos(self.model, data)
            self._update_jacobians()
            error = [data.subtree_com[1, 0], 0.0] - data.site_xpos[:2, PLANE]
            data.qpos[3:] += np.linalg.solve(self.jacobian[:, PLANE, 3:].reshape(4, 4), error.ravel()).clip(-0.3, 0.3)
        mujoco.mj_kinematics(self.model, data)

    def _update_jacobians(self) -> None:
        import mujoco

        for foot in range(2):
            point, body = self.data.site_xpos[foot], self.model.site_bodyid[foot]
            mujoco.mj_jac(self.model, self.data, self.jacobian[foot], None, point, body)
            mujoco.mj_jacDot(self.model, self.data, self.jacobian_rate[foot], None, point, body)

    def _progress(self, k: int) -> float:
        return (k - self.began) * self.tick * self.pace / STEP

    def _foothold(self, k: int) -> float:
        """The x at which to land, so that the step after this one ends at the wanted speed."""
        import mujoco

        data = self.data
        mujoco.mj_subtreeVel(self.model, data)
        foot = data.site_xpos[self.stance]
        (x, _, height), (forward, _, upward) = data.subtree_com[1] - foot, data.subtree_linvel[1]
        height = max(height, 0.1 * self.length)  # keeps the forecast finite during a fall
        # The angular momentum about the foot, as a speed: unlike the speed itself, an impact leaves it as it is.
        speed = forward + (data.subtree_angmom[1, 1] / self.model.body_subtreemass[1] - x * upward) / height
        w = math.sqrt(GRAVITY / height)
        step = w * STEP / self.pace
        left = step * max(1 - self._progress(k), 0.0)
        # ẍ = ω² x, so after a time t the speed is ω x sinh(ω t) + v cosh(ω t).
        x, speed = x * math.cosh(left) + speed / w * math.sinh(left), w * x * math.sinh(left) + speed * math.cosh(left)
        at_end = self.speed[k] * step / 2 / math.tanh(step / 2)  # of a step with that mean speed
        return float(foot[0] + x + (speed * math.cosh(step) - at_end) / (w * math.sinh(step)))

    def _swing(self, k: int) -> Array:
        """The swinging foot's acceleration (2,) m/s² before damping, which keeps it on its arc."""
        progress, rate = self._progress(k), self.pace / STEP

        def wave(duration: float) -> Array:
            """s = (1 - cos θ) / 2, which goes from 0 to 1 in `duration` of the step, and its two derivatives."""
            angle, speed = math.pi * progress / duration, math.pi * rate / duration
            return np.array([1 - math.cos(angle), speed * math.sin(angle), speed**2 * math.cos(angle)]) / 2

        advance = wave(ARRIVAL) if progress < ARRIVAL else np.array([1.0, 0.0, 0.0])
        x = np.array([self.lift_off, 0.0, 0.0]) + (self._foothold(k) - self.lift_off) * advance
        # p² (1 - p) leaves the floor at rest and crosses it again at p = 1.
        sink = [progress**2 * (1 - progress), rate * progress * (2 - 3 * progress), rate**2 * (2 - 6 * progress)]
        z = self.length * (LIFT * wave(0.5) * (progress < 1) + LANDING * STEP * np.array(sink))
        w = FOOT_BANDWIDTH * self.pace
        return np.array([x, z]) @ [w * w, 2 * w, 1.0] - w * w * self.data.site_xpos[1 - self.stance, PLANE]
