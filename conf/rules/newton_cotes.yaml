defaults: [paper, _self_]
trapezoid:
  _target_: pointmass.rules.trapezoid.Trapezoid
simpson:
  _target_: pointmass.rules.simpson.Simpson
