defaults: [paper, _self_]
widths: [48, 48]
activation: silu
