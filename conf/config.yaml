# The defaults are the paper's recipe. docs/configuration.md explains every key.
defaults:
  - _self_
  - problem: paper
  - rules: paper
  - features: analytical
  - net: paper
  - head: regressor
  - optimizer: sgd
  - trainer: paper
  - callbacks: null
  - logger: null
  - experiment: null
  - search: null
  - override hydra/help: pointmass
  - override hydra/sweeper: pointmass

task: selection
seed: 0

data:
  samples: 1000000
  seed: ${seed}
  beta: 0.01
  preselect: true
  validation_share: 0.2
  folds: null
  fold: null

test:
  enabled: true
  samples: 60000
  gate: false

paths:
  data: data
  outputs: outputs
  mlruns: mlruns

tracking:
  uri: null
  experiment: pointmass
  name: train
  register: null
  alias: null

hydra:
  job:
    name: train
    chdir: false
  run:
    dir: ${paths.outputs}/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: ${paths.outputs}/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-sweep
  hydra_logging:
    root:
      level: WARNING
  job_logging:
    root:
      level: WARNING
