task: selection
seed: 0
data:
  samples: 2000
  seed: 0
  beta: 0.01
  preselect: true
  validation_share: 0.2
  folds: null
  fold: null
test:
  enabled: false
  samples: 4000
  gate: false
paths:
  data: /project/data
  outputs: /project/outputs
  mlruns: /project/mlruns
tracking:
  uri: null
  experiment: pointmass
  name: smoke
  register: null
  alias: null
problem:
  _target_: pointmass.problems.gaussian_sum.GaussianSum
  nodes: 30
  span: 6.0
  point: 15
  shift: 0.0
  stretch: 0.0
  components:
  - 1
  - 10
  weights:
  - 0.0
  - 1.0
  means:
  - -5.0
  - 5.0
  variances:
  - 0.1
  - 1.0
  slope: 1.0
  noise_variance: 2.0
rules:
  midpoint:
    _target_: pointmass.rules.midpoint.Midpoint
  richardson:
    _target_: pointmass.rules.richardson.Richardson
    order: 2
features:
  _target_: pointmass.learned.features.analytical.Analytical
  grid_points: false
net:
  _target_: pointmass.training.networks.Perceptron
  widths:
  - 4
  activation: tanh
  output_activation: linear
head:
  _target_: own_head.Doubled
optimizer:
  _target_: torch.optim.SGD
  lr: 0.00204722352812965
  momentum: 0.9
  weight_decay: 0.0
  fused: true
trainer:
  max_epochs: 1
  batch_size: 128
  schedule: constant
  gradient_clip: null
  threads: 1
  accelerator: cpu
search:
  trials: 2
  workers: 1
  study: null
  storage: null
  objectives:
  - val/selective/rmse
  startup_trials: 2
  prune: false
  space:
    optimizer.lr:
      low: 0.0003
      high: 0.03
      log: true
