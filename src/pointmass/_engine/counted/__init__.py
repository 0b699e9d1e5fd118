"""States that can be counted. Their nodes are given, so only the operators, and what those leave out, are new here."""
