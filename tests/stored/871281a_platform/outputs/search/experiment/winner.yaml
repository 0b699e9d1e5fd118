# @package _global_
defaults:
- override /trainer: paper
- override /optimizer: sgd
- override /head: regressor
- override /net: paper
- override /features: analytical
- override /rules: paper
- override /problem: paper
data:
  samples: 2000
test:
  enabled: false
  samples: 4000
net:
  widths:
  - 4
head:
  _target_: own_head.Doubled
optimizer:
  lr: 0.00375619614449984
trainer:
  max_epochs: 1
tracking:
  name: winner
