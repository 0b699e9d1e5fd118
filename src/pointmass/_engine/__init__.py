"""The filter that meets a tolerance. docs/engine.md gives its method, in the words that are used here."""
