# @package _global_
search:
  trials: 2
  workers: 1
  study: null
  storage: null
  objectives: [val/selective/rmse]
  startup_trials: 2
  prune: false
  space:
    optimizer.lr: {low: 3.0e-4, high: 3.0e-2, log: true}
