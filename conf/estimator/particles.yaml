_target_: pointmass.evaluation.studies.estimators.Particles
particles: 1000
resample_below: 0.5
