defaults: [analytical, _self_]
grid_points: true
