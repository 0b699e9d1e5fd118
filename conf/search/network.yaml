# @package _global_
# For pointmass learn, with model=neural or an augmented one.
defaults:
  - override /hydra/launcher: joblib

search:
  trials: 12
  workers: 1
  study: null
  storage: null
  objectives: [val/loss]
  startup_trials: 5
  prune: true
  space:
    model.widths:
      length: {low: 1, high: 2}
      each: {choices: [8, 16, 32]}
    model.penalty: {low: 1.0e-6, high: 1.0e-2, log: true}
    optimizer.lr: {low: 5.0e-3, high: 0.1, log: true}
