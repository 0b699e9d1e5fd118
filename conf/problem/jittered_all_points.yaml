defaults: [jittered, _self_]
point: null
