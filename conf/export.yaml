# legbical export: a calibration in the form that other software reads.
defaults:
  - _self_
  - hydra_setup

# A run folder, or its calibration.yaml.
calibration: ???
# urdf, invariant_ekf, drift, go2_odometry, gtsam or kalibr.
target: urdf
# A folder. For the URDF it may also be a file name that ends in .urdf.
out: export_${target}
# The URDF that was calibrated, if it has moved since.
urdf: null
overwrite: false
