# @package _global_
# The paper's recipe: 87-128-64-2 with tanh, SGD with momentum, 10^6 samples pre-selected at β = 0.01.
defaults:
  - override /problem: paper
  - override /rules: paper
  - override /features: analytical
  - override /net: paper
  - override /head: regressor
  - override /optimizer: sgd
  - override /trainer: paper

tracking:
  name: paper
