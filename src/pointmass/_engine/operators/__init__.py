"""Operators: one transition between two given lattices. None of them chooses nodes."""
