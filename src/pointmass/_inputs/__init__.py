"""From a user's arguments to the steps that the engine takes."""
