app_name: pointmass compare
header: ""
footer: ""
template: |
  usage: pointmass compare [-m] [--config-dir FOLDER] [overrides]

  Runs an estimator on simulated runs of a system, beside the true posterior, and tracks the figures in MLflow.

    pointmass compare system=two_wells estimator.nodes=20           one study
    pointmass compare -m system=growth,terrain estimator=controlled,fixed,particles study.runs=200
    pointmass compare -m estimator.nodes=20,30,60 estimator.rule=midpoint,auto,models:/mine@best
    pointmass compare system=file system.file=mine.yaml             your own system file

  system: growth, two_wells, volatility, pendulum, terrain, file
  estimator: fixed, controlled, particles, unscented

  Options in ./conf are found too. --cfg job prints a config without running it; --hydra-help lists Hydra's flags.

  Values (key.subkey=value):

  $CONFIG
