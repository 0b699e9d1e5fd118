# A Gaussian sum through any f and SciPy noise. f may name your own file.py:function.
_target_: pointmass.problems.nonlinear.Nonlinear
nodes: 30
span: 6.0
point: 15
shift: 0.0
stretch: 0.0
components: [1, 10]
weights: [0.0, 1.0]
means: [-5.0, 5.0]
variances: [0.1, 1.0]
f: pointmass.problems.nonlinear:swaying
f_options:
  slope: 0.8
  amplitude: 1.5
noise:
  distribution: gumbel_r
  loc: 0.0
  scale: 1.0
reference_nodes: 301
