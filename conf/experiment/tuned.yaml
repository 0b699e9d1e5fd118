# @package _global_
# The winner of a structure search (docs/experiments.md).
# One pass serves all 30 points. Trained on the whole population, so it can compensate everywhere.
defaults:
  - override /problem: all_points
  - override /features: logarithmic
  - override /net: tuned
  - override /head: ratio
  - override /optimizer: adamw
  - override /trainer: tuned

data:
  preselect: false

tracking:
  name: tuned
