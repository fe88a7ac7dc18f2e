"""Whether and how fast Algorithm 1 converges: section III of the paper."""
