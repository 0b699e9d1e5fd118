defaults: [paper, _self_]
point: null
