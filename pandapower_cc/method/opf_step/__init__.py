"""Line 3 of Algorithm 1: one OPF solve, with its starts, shortfalls and conflicts."""
