# @package effects
# Further things that real robots do. docs/trust.md explains them.
#   use:   true learns it, false leaves it at zero, and auto learns it if it helps on data that it was not fitted to.
#   bound: how far it may move from zero.  prior: how far it is expected to.
imu_rotation: {use: auto, bound: 0.1, prior: 0.01}  # rad; the IMU is mounted askew
joint_offset: {use: auto, bound: 0.1, prior: 0.01}  # rad; added to each joint's reading
foot_radius: {use: auto, bound: 0.1, prior: 0.02}  # m; a round foot rolls
joint_delay: {use: auto, bound: 0.04, prior: 0.01}  # s; the joints are read late against the IMU
# Delays on touchdown and lift-off, and the bridging of chatter. Each is searched up to `bound` in steps of `prior`.
#   retune: judge each timing at its own best levels of the legs' noise, and not at the starting ones.
contact_timing: {use: auto, bound: 0.1, prior: 0.02, retune: true}  # s
