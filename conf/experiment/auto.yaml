# @package _global_
# The local model behind rule="auto". `make model` trains it and puts it in the package.
defaults:
  - override /problem: null
  - override /rules: null
  - override /features: null
  - override /head: null
  - override /net: local
  - override /optimizer: adamw
  - override /trainer: tuned

task: quadrature

families:
  paper: {function: "pointmass.problems.families:paper", weight: 16}
  mixtures: {function: "pointmass.problems.families:mixtures", weight: 2}
  skewed: {function: "pointmass.problems.families:skewed", weight: 1}
  heavy_tailed: {function: "pointmass.problems.families:heavy_tailed", weight: 1}
  truncated: {function: "pointmass.problems.families:truncated", weight: 1}
  tapered: {function: "pointmass.problems.families:tapered", weight: 3}
  flat_topped: {function: "pointmass.problems.families:flat_topped", weight: 2}
  bumps: {function: "pointmass.problems.families:bumps", weight: 3}
  wavy: {function: "pointmass.problems.families:wavy", weight: 1}
  posteriors: {function: "pointmass.problems.posteriors:random_system", weight: 4}

data:
  samples: 900000
  validation_share: 0.05
  nodes: [15, 200]
  typical_nodes: 31
  calibration_samples: 10500

trainer:
  max_epochs: 15
  batch_size: 192
  gradient_clip: 5.0

optimizer:
  lr: 0.0066

test:
  samples: 3500

tracking:
  name: auto
