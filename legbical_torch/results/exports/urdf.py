"""The user's URDF with the calibrated geometry written into it. Everything else in the file is kept."""

import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from legbical_torch.conventions import Array
from legbical_torch.errors import LegbicalError
from legbical_torch.results.calibration import Calibration


def _numbers(element: ET.Element | None, key: str, default: str = "0 0 0") -> Array:
    return np.array((default if element is None else element.get(key, default)).split(), dtype=float)


def _move(joint: ET.Element, shift: Array, turn: Array) -> None:
    """Follow the joint's origin by a translation and then a rotation vector, in its own axes."""
    origin = joint.find("origin")
    origin = ET.SubElement(joint, "origin") if origin is None else origin
    rotation = Rotation.from_euler("xyz", _numbers(origin, "rpy"))
    origin.set("xyz", " ".join(map(repr, (_numbers(origin, "xyz") + rotation.apply(shift)).tolist())))
    if turn.any():
        angles = (rotation * Rotation.from_rotvec(turn)).as_euler("xyz", suppress_warnings=True)
        origin.set("rpy", " ".join(map(repr, angles.tolist())))


def _holder(robot: ET.Element, name: str) -> ET.Element:
    """A fixed joint that places this link and nothing else. If there is none, the link hands its name to a new one."""
    ends = [(joint, end) for joint in robot.findall("joint") for end in joint if end.get("link") == name]
    if len(ends) == 1 and ends[0][1].tag == "child" and ends[0][0].get("type") == "fixed":
        return ends[0][0]
    links = {link.get("name"): link for link in robot.findall("link")}
    if name not in links:
        raise LegbicalError(f"The URDF has no link named {name!r}, so its correction has nowhere to go.")
    body, taken = f"{name}_body", {element.get("name") for element in robot}
    while body in taken or f"{body}_to_frame" in taken:
        body += "_"
    links[name].set("name", body)
    for _, end in ends:
        end.set("link", body)
    ET.SubElement(robot, "link", name=name)
    joint = ET.SubElement(robot, "joint", name=f"{body}_to_frame", type="fixed")
    ET.SubElement(joint, "parent", link=body)
    ET.SubElement(joint, "child", link=name)
    return joint


def corrected_urdf(calibration: Calibration, source: Path) -> str:
    """Raw joint readings go into it, and its foot frames are the calibrated points."""
    try:
        robot = ET.parse(source, ET.XMLParser(target=ET.TreeBuilder(insert_comments=True))).getroot()
    except (OSError, ET.ParseError) as error:
        raise LegbicalError(f"Cannot read {source}: {error}.") from error
    geometry, zero = calibration.geometry, np.zeros(3)
    joints = {joint.get("name"): joint for joint in robot.findall("joint")}
    for name, offset in zip(calibration.robot["joints"], geometry["joint_offset"].tolist(), strict=True):
        if not offset:
            continue
        if name not in joints:
            raise LegbicalError(f"{source} has no joint named {name!r}, which the calibration corrects.")
        axis = _numbers(joints[name].find("axis"), "xyz", "1 0 0")
        step = offset * axis / np.linalg.norm(axis)
        _move(joints[name], *((step, zero) if joints[name].get("type") == "prismatic" else (zero, step)))
        for limit in joints[name].findall("limit"):  # the stops stay where they are
            limit.attrib |= {
                end: repr(float(limit.attrib[end]) - offset) for end in ("lower", "upper") if end in limit.attrib
            }
    for foot, offset in zip(calibration.robot["feet"], geometry["foot_offset"], strict=True):
        if offset.any():
            _move(_holder(robot, foot), offset, zero)
    if geometry["imu_rotation"].any():
        _move(_holder(robot, calibration.robot["imu_frame"]), zero, geometry["imu_rotation"])
    return '<?xml version="1.0"?>\n' + ET.tostring(robot, encoding="unicode") + "\n"
