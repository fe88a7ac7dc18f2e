"""The check of linear margins in AC power flows, and their correction."""
