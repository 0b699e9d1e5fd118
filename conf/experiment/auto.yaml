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

task: interpolation

families:
  mixtures: {function: "pointmass.problems.families:mixtures", weight: 6}
  skewed: {function: "pointmass.problems.families:skewed", weight: 1}
  heavy_tailed: {function: "pointmass.problems.families:heavy_tailed", weight: 1}
  truncated: {function: "pointmass.problems.families:truncated", weight: 1}
  tapered: {function: "pointmass.problems.families:tapered", weight: 1}
  wavy: {function: "pointmass.problems.families:wavy", weight: 1}
  posteriors: {function: "pointmass.problems.posteriors:random_system", weight: 2}

data:
  samples: 100000
  nodes: [15, 200]
  calibration_samples: 9800

trainer:
  max_epochs: 30

test:
  samples: 3500

tracking:
  name: auto
