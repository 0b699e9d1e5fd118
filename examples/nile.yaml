# A local level model of the Nile's flow, for nile.csv.
state: [level]
prior: {mean: 1100, covariance: 40000}
dynamics: {f: 1, noise: 1469}
measurement: {h: 1, noise: 15099, columns: [volume]}
