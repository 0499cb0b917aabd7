# @package _global_
# One number for every block.
defaults: [kalibr, _self_]

noise:
  contact: {structure: isotropic}
  encoder: {structure: isotropic}
  kinematic: {structure: isotropic}
