"""Writing files: atomically, as versioned archives, or as pictures."""
