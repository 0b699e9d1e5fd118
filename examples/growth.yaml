# The growth model for the command line. f and h are in growth.py, beside this file.
prior: {mean: 0, covariance: 5, nodes: 45}
dynamics: {f: "growth.py:f", noise: 10}
measurement: {h: "growth.py:h", noise: 1}
