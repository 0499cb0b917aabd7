# Deviations of a stream's first state, which is the truth with zero biases.
initial_std:
  rotation: 0.01  # rad
  velocity: 0.05  # m/s
  position: 0.001  # m
  gyro_bias: 0.005  # rad/s
  accelerometer_bias: 0.1  # m/s²
  feet: 0.1  # m
