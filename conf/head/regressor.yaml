_target_: pointmass.training.heads.Regressor
