# @package _global_
# A simpler local model, which learns only the middle of each gap. It is the baseline for experiment=auto.
defaults:
  - auto
  - _self_

task: interpolation

net:
  widths: [64, 64]
  activation: silu

data:
  samples: 160000

trainer:
  max_epochs: 24
  batch_size: 96

optimizer:
  lr: 0.008

tracking:
  name: interpolation
