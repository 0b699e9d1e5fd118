"""From the engine's densities to what a user gets."""
