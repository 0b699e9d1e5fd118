# The other reading of the paper: tanh on the output too.
defaults: [paper, _self_]
output_activation: tanh
