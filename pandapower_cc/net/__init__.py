"""pandapower tables in and out."""
