"""What any layer needs while it runs: compiled kernels, progress, signals and one-line failures."""
