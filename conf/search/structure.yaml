# @package _global_
# pointmass train -m search=structure [experiment=tuned] [search.trials=80] [search.workers=2]
defaults:
  - override /hydra/launcher: joblib

search:
  trials: 40
  workers: 1
  study: null
  storage: null
  objectives: [val/selective/rmse]
  startup_trials: 10
  prune: true
  space:
    # A network of your own is kept.
    net._target_:
      choices: [pointmass.training.networks.Perceptron, pointmass.training.networks.Convolutional]
      when: {net._target_: pointmass.training.networks.Perceptron}
    net.widths:
      length: {low: 1, high: 4}
      each: {choices: [32, 64, 96, 128, 160]}
    net.activation: {choices: [tanh, relu, silu, gelu]}
    features: {choices: [analytical, analytical_grid, statistical, logarithmic]}
    optimizer: {choices: [sgd, adamw]}
    optimizer.lr: {low: 3.0e-4, high: 3.0e-2, log: true}
    trainer.batch_size: {choices: [256, 512, 1024, 2048]}
