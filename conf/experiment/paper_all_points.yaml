# @package _global_
# The paper's network and optimiser with outputs for all 30 points.
defaults:
  - override /problem: all_points

data:
  samples: 200000
  preselect: false

tracking:
  name: paper_all_points
