# The root of `pointmass compare`. docs/studies.md explains every key.
defaults:
  - _self_
  - system: growth
  - estimator: fixed
  - override hydra/help: compare
  - override hydra/sweeper: pointmass

task: study
seed: 0

study:
  runs: 50

paths:
  data: data
  outputs: outputs
  mlruns: mlruns

tracking:
  uri: null
  experiment: studies
  name: null

hydra:
  job:
    name: compare
    chdir: false
  run:
    dir: ${paths.outputs}/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-study
  sweep:
    dir: ${paths.outputs}/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-studies
  hydra_logging:
    root:
      level: WARNING
  job_logging:
    root:
      level: WARNING
