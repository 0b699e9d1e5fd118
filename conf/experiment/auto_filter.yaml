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

data:
  samples: 80000
  validation_share: 0.08
  nodes: [14, 60]

loss:
  steps_ahead: 2
  power: 0.5

# The winner of search=filter, trained for longer.
net:
  widths: [64, 64]

trainer:
  max_epochs: 16
  batch_size: 128
  gradient_clip: 0.5

optimizer:
  lr: 0.0074

test:
  samples: 40

tracking:
  name: auto_filter
