_target_: pointmass.problems.systems.cave
beams: 3
steps: 30
nodes: 25
