# @package _global_
# Hydra writes nothing itself, so that a refused command leaves no folder behind.
defaults:
  - _self_
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

hydra:
  output_subdir: null
  run:
    dir: .
  job:
    chdir: false
  help:
    app_name: legbical
