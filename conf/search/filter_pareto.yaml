# @package _global_
# For experiment=auto_filter: the error of one step on the validation rows, against the cost of one gap.
defaults:
  - override /hydra/launcher: joblib

search:
  trials: 8
  workers: 1
  study: null
  storage: null
  objectives: [val/selective/typical_error, multiply_adds]
  startup_trials: 8
  prune: false
  space:
    net.widths: {choices: [[16], [32], [16, 16], [32, 16], [32, 32], [48, 32], [64, 64]]}
    net.activation: {choices: [relu, silu]}
