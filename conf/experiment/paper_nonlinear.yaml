# @package _global_
# The paper's recipe on other dynamics. Its answers take a quadrature each, so it draws fewer samples.
defaults:
  - override /problem: nonlinear

data:
  samples: 400000

tracking:
  name: paper_nonlinear
