# @package _global_
# Error against the cost of inference. Optuna cannot prune with two objectives.
defaults:
  - structure
  - _self_

search:
  objectives: [val/selective/rmse, multiply_adds]
  prune: false
