"""Many series at once: those that can share a kept lattice go through one pass, and are judged one by one."""
