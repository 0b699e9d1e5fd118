# @package _global_
# The tuned network with all of its capacity spent on the paper's single point.
defaults:
  - tuned
  - override /problem: paper
  - override /head: regressor
  - _self_

trainer:
  max_epochs: 12
  batch_size: 512
  gradient_clip: 1.0

optimizer:
  lr: 0.005

tracking:
  name: tuned_one_point
