# @package _global_
# A sweep's jobs side by side on this machine. With trainer.accelerator=cuda, each waits for a free GPU.
defaults:
  - override /hydra/launcher: joblib

trainer:
  progress_bar: false

hydra:
  mode: MULTIRUN
  launcher:
    # How many jobs at once. -1: one for each core. With GPUs, their number is enough.
    n_jobs: -1
    # Jobs are handed out one at a time, as they differ in length.
    batch_size: 1
