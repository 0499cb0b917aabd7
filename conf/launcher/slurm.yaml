# @package _global_
# A sweep as a Slurm job array. A job that is pre-empted or runs out of time is requeued, and resumes.
defaults:
  - override /hydra/launcher: submitit_slurm

trainer:
  accelerator: cuda
  progress_bar: false

hydra:
  mode: MULTIRUN
  # Also partition, account, qos, constraint, array_parallelism and submitit's other options.
  launcher:
    name: legbical
    # Without GPUs, set this to null and trainer.accelerator to cpu.
    gpus_per_node: ${trainer.devices}
    cpus_per_task: 4
    mem_gb: 16
    timeout_min: 60
    # How often a job may run out of time and be requeued.
    max_num_timeout: 10
