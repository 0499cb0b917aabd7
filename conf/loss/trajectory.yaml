# Half the weighted squared error against the truth, per sample. Each weight is one over a squared unit.
name: trajectory
# The SE(3) log error of the pose, as seen from the chunk's first pose.
position: 1000.0
rotation: 1000.0
# The velocity in the IMU frame.
velocity: 400.0
# The direction of gravity in the IMU frame.
tilt: 400.0
# The speed of stance feet, carried along the truth by the kinematics. Training starts from the offsets that
# minimise it. 0 leaves the geometry to the base's error alone.
stillness: 2000.0
