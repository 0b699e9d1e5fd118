defaults: [paper, _self_]
widths: [160, 160, 160]
activation: silu
