# @package _global_
# From examples/:  pointmass train experiment=own_auto
defaults:
  - auto
  - _self_

families:
  own: {function: "own_family.py:posterior", weight: 6}

tracking:
  name: own_auto
