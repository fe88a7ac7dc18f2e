"""The answer into the net, and back out of it."""
