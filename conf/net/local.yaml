# The winner of search=local.
defaults: [paper, _self_]
widths: [128, 48, 128]
activation: silu
