_target_: pointmass.problems.systems.terrain
start: [9000.0, 9000.0]
steps: 30
nodes: 41
