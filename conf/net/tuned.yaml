defaults: [paper, _self_]
widths: [192, 192]
activation: silu
