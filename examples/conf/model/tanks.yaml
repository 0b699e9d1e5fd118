# Two tanks, one above the other, with square-root outflows and overflows. examples/tanks.py trains it.
# A step takes 16 s, in two halves, in which the pump's mean voltages are `early` and `late`. softplus rounds off each
# corner, since a kink costs the filter many nodes.
defaults: [augmented, _self_]

state:
  upper: {mean: 6, sd: 2, change: 0.15}
  lower: {mean: 5.5, sd: 2, change: 0.1}

# The starts are a least-squares fit of a free run to the first three quarters of the estimation record. The terms that
# are linear in a level halved its error on the last quarter.
parameters:
  pump: {start: 0.298, positive: true}
  drain: {start: 0.406, positive: true}
  outlet: {start: 0.389, positive: true}
  spill: {start: 0.899, positive: true}
  floor: 2.068
  fill: 0.008
  upper_gain: 0.031
  coupling: 0.078
  lower_gain: 0.030

terms:
  root1: sqrt(softplus(2 * upper) / 2)
  risen1: (1 + upper_gain) * upper - drain * root1 + pump * early
  over1: softplus(2 * (risen1 - 10)) / 2
  level1: >-
    (1 + lower_gain) * lower + coupling * upper + fill * root1 + spill * over1
    - outlet * sqrt(softplus(2 * (lower - floor)) / 2)
  upper1: risen1 - over1
  lower1: level1 - softplus(3 * (level1 - 10.6)) / 3
  root2: sqrt(softplus(2 * upper1) / 2)
  risen2: (1 + upper_gain) * upper1 - drain * root2 + pump * late
  over2: softplus(2 * (risen2 - 10)) / 2
  level2: >-
    (1 + lower_gain) * lower1 + coupling * upper1 + fill * root2 + spill * over2
    - outlet * sqrt(softplus(2 * (lower1 - floor)) / 2)
f:
  upper: risen2 - over2
  lower: level2 - softplus(3 * (level2 - 10.6)) / 3
h: [lower]
limits: [null, 10]
widths: [8]
