# PRIME's noise. process.yaml explains the options. A planar robot uses only the axes in its plane, and the blocks
# named after joints have one row for each joint of a leg.

# Densities of what the contact step fails to explain, in the base frame.
position: {std: 0.01, range: [1.0e-4, 1.0], structure: diagonal, learn: true}  # m/√s
orientation: {std: 0.03, range: [1.0e-4, 1.0], structure: diagonal, learn: true}  # rad/√s
joint_position: {std: 0.05, range: [1.0e-4, 3.0], structure: diagonal, learn: true}  # rad/√s
base_velocity: {std: 1.0, range: [1.0e-2, 100.0], structure: diagonal, learn: true}  # m/s/√s
base_spin: {std: 5.0, range: [1.0e-2, 300.0], structure: diagonal, learn: true}  # rad/s/√s
joint_velocity: {std: 10.0, range: [1.0e-2, 1000.0], structure: diagonal, learn: true}  # rad/s/√s

# Deviations of one sample.
encoder: {std: 0.005, range: [1.0e-5, 1.0], structure: diagonal, learn: true}  # rad
encoder_rate: {std: 0.1, range: [1.0e-4, 30.0], structure: diagonal, learn: true}  # rad/s
marker_position: {std: 0.002, range: [1.0e-5, 1.0], structure: diagonal, learn: true}  # m, world frame
marker_orientation: {std: 0.005, range: [1.0e-5, 1.0], structure: diagonal, learn: true}  # rad, marker frame
marker_velocity: {std: 0.05, range: [1.0e-4, 10.0], structure: diagonal, learn: true}  # m/s, world frame
marker_spin: {std: 0.1, range: [1.0e-4, 30.0], structure: diagonal, learn: true}  # rad/s, marker frame
