_target_: pointmass.learned.features.analytical.Analytical
grid_points: false
