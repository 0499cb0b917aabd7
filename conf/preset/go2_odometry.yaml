# @package _global_
# One number for every block, and no additive kinematic noise: the encoders start by standing in for it.
defaults: [drift, _self_]

noise:
  encoder: {std: 0.07}
  kinematic: {std: 1.0e-6, learn: false}
