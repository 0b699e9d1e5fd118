defaults: [paper, _self_]
widths: [64, 64]
activation: silu
