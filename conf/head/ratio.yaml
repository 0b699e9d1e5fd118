_target_: pointmass.training.heads.RatioRegressor
rmse_weight: 0.25
