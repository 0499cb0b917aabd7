# @package _global_
# One number for each of the IMU's blocks.
defaults: [invariant_ekf, _self_]

noise:
  gyro: {structure: isotropic}
  accelerometer: {structure: isotropic}
  gyro_bias: {structure: isotropic}
  accelerometer_bias: {structure: isotropic}
