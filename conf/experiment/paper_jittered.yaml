# @package _global_
# The paper's recipe, trained on grids that are only roughly right.
defaults:
  - override /problem: jittered

tracking:
  name: paper_jittered
