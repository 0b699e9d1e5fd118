# @package _global_
defaults:
  - override /features: statistical

tracking:
  name: paper_statistical
