_target_: pointmass.evaluation.studies.unscented.Unscented
alpha: 1.0
beta: 2.0
kappa: null
