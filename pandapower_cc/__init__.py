"""Chance-constrained AC optimal power flow for pandapower."""
