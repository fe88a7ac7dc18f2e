"""From a point and ε to margins and probabilities."""
