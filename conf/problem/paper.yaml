# A Gaussian sum through x' = slope · x + w, at the 15th predictive point, on grids placed by exact moments.
_target_: pointmass.problems.gaussian_sum.GaussianSum
nodes: 30
span: 6.0
point: 15
shift: 0.0
stretch: 0.0
components: [1, 10]
weights: [0.0, 1.0]
means: [-5.0, 5.0]
variances: [0.1, 1.0]
slope: 1.0
noise_variance: 2.0
