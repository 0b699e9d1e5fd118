# Grids that are only roughly right, as in a running filter.
defaults: [paper, _self_]
shift: 0.2
stretch: 0.1
