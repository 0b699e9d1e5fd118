"""Choosing nodes, from estimates of error and from sketches of densities. Nothing here knows the model."""
