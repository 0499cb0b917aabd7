# legbical train: learn an estimator's noise and the robot's kinematics from a log.
defaults:
  - _self_
  - robot: b1
  - data: default
  - geometry: default
  - loss: trajectory
  - trainer: default
  - estimator: inekf
  - optimizer: adam
  - experiment: null
  - hydra_setup

# auto: the fused kernel where it can be built, else torch with a warning. Or insist on `fused` or `torch`.
backend: auto
# Decides how the log is cut into streams. The same seed gives the same result.
seed: 0
# The run folder.
out: runs/${robot.name}-${now:%Y%m%d-%H%M%S}
# What to do if the folder already holds a run: carry on from its checkpoint, or replace it. By default, refuse.
resume: false
overwrite: false
