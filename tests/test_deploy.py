"""Evaluating a saved calibration, and exporting it."""

import dataclasses

import numpy as np
import pinocchio as pin
import pytest
import yaml
from scipy.spatial.transform import Rotation
from support import command, exact_log

from legbical_torch import Calibration, LegbicalError, Robot, calibrate, evaluate, export
from legbical_torch.logs import write_table

QUICK = ["optimizer.updates=6", "trainer.progress_bar=false", "error_bars=geometry", "data.test=[9,12]"]
GO1 = Robot.bundled("go1")


@pytest.fixture(scope="module")
def trained():
    log = exact_log()[0]
    early = dataclasses.replace(log, contact=log.contact | np.roll(log.contact, -8, axis=0))
    forced = [f"effects.{name}.use=true" for name in ("imu_rotation", "joint_offset", "foot_radius", "joint_delay")]
    return early, calibrate(early, GO1, QUICK + forced)


def test_evaluation_reproduces_the_runs_own_metrics(trained, tmp_path):
    log, result = trained
    assert result.calibration.timing["touchdown_delay_s"] > 0
    result.calibration.save(tmp_path / "calibration.yaml")
    again = evaluate(Calibration.load(tmp_path), log, overrides=["data.test=[9,12]"])
    for when in ("before", "after"):
        assert again.metrics["test"][when] == pytest.approx(result.metrics["test"][when], rel=1e-6)

    write_table(log, tmp_path / "log.npz")
    done = command("evaluate", "calibration=calibration.yaml", "data.path=log.npz", "out=scored", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    t = np.loadtxt(tmp_path / "scored" / "trajectory.csv", delimiter=",", skiprows=1)[:, 0]
    assert (t[0], t[-1]) == pytest.approx((0, 12), abs=0.02)
    assert (tmp_path / "scored" / "report.html").exists()


@pytest.mark.parametrize(
    "robot",
    [GO1, Robot.bundled("stride"), Robot(GO1.urdf, ["FL_calf", "FL_foot", "RR_thigh"], "FR_hip")],
    ids=["leaves", "imu on the root", "links that carry others"],
)
def test_pinocchio_on_the_exported_urdf_gives_the_calibrated_feet(trained, tmp_path, robot):
    rng, calibration = np.random.default_rng(0), trained[1].calibration
    shapes = {"foot_offset": (len(robot.feet), 3), "joint_offset": len(robot.joints), "imu_rotation": 3}
    geometry = calibration.geometry | {name: 0.05 * rng.normal(size=shape) for name, shape in shapes.items()}
    described = {"urdf": str(robot.urdf), "feet": robot.feet, "joints": robot.joints, "imu_frame": robot.imu_frame}
    export(dataclasses.replace(calibration, robot=described, geometry=geometry), "urdf", tmp_path / "new.urdf")

    model, q = pin.buildModelFromUrdf(str(tmp_path / "new.urdf")), rng.normal(size=len(robot.joints))
    data, readings = model.createData(), pin.neutral(model)
    readings[[model.joints[model.getJointId(joint)].idx_q for joint in robot.joints]] = q
    pin.framesForwardKinematics(model, data, readings)
    imu = data.oMf[model.getFrameId(robot.imu_frame)]
    legs = robot.kinematics(q[None] + geometry["joint_offset"])
    points = legs.position[0] + np.einsum("fij,fj->fi", legs.rotation[0], geometry["foot_offset"])
    found = [imu.actInv(data.oMf[model.getFrameId(foot)].translation) for foot in robot.feet]
    np.testing.assert_allclose(found, Rotation.from_rotvec(geometry["imu_rotation"]).inv().apply(points), atol=1e-12)
    assert sum(body.mass for body in model.inertias) == pytest.approx(sum(b.mass for b in robot.model.inertias[1:]))


@pytest.mark.parametrize(
    ("target", "file", "keys", "expected"),
    [
        ("drift", "imu_propagation.yaml", "noises gyroscope_bias_std", 3.0),
        ("drift", "legged_kinematics_correction.yaml", "noises contact_noise_std", 5.0),
        ("drift", "legged_kinematics_correction.yaml", "noises kinematics_additive_std", 7.0),
        ("go2_odometry", "inekf_odom.yaml", "inekf_odom ros__parameters accelerometerBias_noise", 4.0),
        ("go2_odometry", "inekf_odom.yaml", "inekf_odom ros__parameters joint_position_noise", 36.0),
        ("kalibr", "imu.yaml", "accelerometer_noise_density", 2.0),
        ("kalibr", "imu.yaml", "gyroscope_random_walk", 3.0),
        ("kalibr", "imu.yaml", "update_rate", 200.0),
    ],
)
def test_scalar_targets(trained, tmp_path, target, file, keys, expected):
    blocks = ("gyro", "accelerometer", "gyro_bias", "accelerometer_bias", "contact", "encoder", "kinematic")
    noise = {block: i**2 * np.diag([0.5, 1.0, 1.5]) for i, block in enumerate(blocks, start=1)}
    lost = export(dataclasses.replace(trained[1].calibration, noise=noise), target, tmp_path)
    value = yaml.safe_load((tmp_path / file).read_text())
    for key in keys.split():
        value = value[key]
    assert value == pytest.approx(expected)
    assert all(words in " ".join(lost) for words in ("shapes are lost", "touchdown_delay_s", "foot_radius"))


@pytest.mark.parametrize(
    ("target", "before"), [("gtsam", "gyroscopeCovariance"), ("invariant_ekf", "setGyroscopeNoise")]
)
def test_matrix_targets(trained, tmp_path, target, before):
    export(trained[1].calibration, target, tmp_path)
    numbers = (tmp_path / "legbical_noise.h").read_text().split(before)[1].split("<<")[1].split(")")[0]
    assert np.array(numbers.split(","), float).tolist() == trained[1].calibration.noise["gyro"].ravel().tolist()
    with pytest.raises(LegbicalError, match="already exists"):
        export(trained[1].calibration, target, tmp_path)


def test_a_targets_preset_loses_nothing(trained, tmp_path):
    result = calibrate(trained[0], GO1, [*QUICK, "preset=go2_odometry"])
    assert export(result.calibration, "go2_odometry", tmp_path) == []
    assert result.metrics["noise_scale"] != 1
