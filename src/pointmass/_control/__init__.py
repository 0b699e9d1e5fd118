"""Error control: where the grid goes, how many nodes it has, and how wrong the answer is."""
