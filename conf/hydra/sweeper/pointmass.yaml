_target_: hydra_plugins.pointmass_sweeper.PointmassSweeper
params: null
