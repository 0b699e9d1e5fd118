# @package _global_
# The paper's network choosing among four rules, on the whole population.
defaults:
  - override /rules: four

data:
  samples: 150000
  preselect: false

tracking:
  name: paper_four_rules
