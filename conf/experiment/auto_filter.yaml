# @package _global_
# The model behind rule="auto" on fixed nodes. `make filter_model` trains it and puts it in the package.
defaults:
  - override /problem: null
  - override /rules: null
  - override /features: null
  - override /head: null
  - override /net: local
  - override /optimizer: adamw
  - override /trainer: tuned

task: filter

families:
  random: {function: "pointmass.problems.random_systems:random_system", weight: 1}
  planes: {function: "pointmass.problems.random_systems:random_plane_system", weight: 0.3}
  planes_seen_twice: {function: "pointmass.problems.random_systems:random_plane_system_seen_twice", weight: 0.15}
  spaces: {function: "pointmass.problems.random_systems:random_space_system", weight: 0.03}

data:
  samples: 100000
  validation_share: 0.08
  nodes: [14, 60]

loss:
  steps_ahead: 2
  power: 0.5

# Where the network runs: the least need of a gap, as a share of the peak; and the sub-cells in 1-D, 2-D and beyond.
sparing:
  gate: 1.0e-4
  splits: [8, 6, 4]

# From the front of search=filter_pareto: within 1% of the least error, at three eighths of the cost.
net:
  widths: [32, 32]

trainer:
  max_epochs: 40
  batch_size: 128
  gradient_clip: 0.5

optimizer:
  lr: 0.0074

test:
  samples: 40

tracking:
  name: auto_filter
