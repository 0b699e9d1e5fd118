# @package _global_
# For experiment=auto: the selected rule's error against the cost of inference.
defaults:
  - override /hydra/launcher: joblib

search:
  trials: 12
  workers: 1
  study: null
  storage: null
  objectives: [val/selective/rmse, multiply_adds]
  startup_trials: 6
  prune: false
  space:
    net.widths:
      length: {low: 2, high: 3}
      each: {choices: [48, 64, 96, 128]}
    net.activation: {choices: [relu, silu]}
    optimizer.lr: {low: 2.0e-3, high: 1.5e-2, log: true}
