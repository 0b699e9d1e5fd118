# The root of `pointmass learn`. docs/learning.md explains every key.
defaults:
  - _self_
  - model: neural
  - optimizer: adam
  - trainer: learn
  - callbacks: null
  - logger: null
  - experiment: null
  - search: null
  - override hydra/help: learn
  - override hydra/sweeper: pointmass

task: learn
seed: 0

data:
  file: ???
  measurements: ???
  inputs: []
  by: null
  time: null
  test_file: null
  validation_share: 0.15
  test_share: 0.15
  seed: 0
  window: 100
  warm_up: 5
  read: {}

filter:
  tolerance: 0.03
  max_nodes: null
  max_work: null

baselines:
  linear: true
  epochs: ${trainer.max_epochs}

test:
  enabled: true

paths:
  data: data
  outputs: outputs
  mlruns: mlruns

tracking:
  uri: null
  experiment: learn
  name: learn
  register: null
  alias: null

hydra:
  job:
    name: learn
    chdir: false
  run:
    dir: ${paths.outputs}/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-learn
  sweep:
    dir: ${paths.outputs}/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-sweep
  hydra_logging:
    root:
      level: WARNING
  job_logging:
    root:
      level: WARNING
