"""What the built-in measurements share."""
