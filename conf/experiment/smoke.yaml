# @package _global_
# Every stage of the paper's recipe, in seconds.
data:
  samples: 12000

test:
  samples: 4000

trainer:
  max_epochs: 2

tracking:
  name: smoke
