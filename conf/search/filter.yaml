# @package _global_
# For experiment=auto_filter: the gain of whole filters on systems of the validation stream.
defaults:
  - override /hydra/launcher: joblib

search:
  trials: 6
  workers: 1
  study: null
  storage: null
  objectives: [val/all/gain]
  startup_trials: 4
  prune: false
  space:
    net.widths: {choices: [[64, 64], [96, 48], [64, 64, 64], [96, 64, 48]]}
    optimizer.lr: {low: 3.0e-3, high: 2.0e-2, log: true}
    loss.power: {low: 0.15, high: 0.8}
