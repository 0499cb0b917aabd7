# legbical simulate: write a simulated log, and beside it the values that were planted in it.
defaults:
  - _self_
  - robot: b1
  - simulation: default
  - hydra_setup

seed: 0
# The table to write: .csv or .npz.
out: ${robot.name}_${simulation.maker}.csv
overwrite: false
