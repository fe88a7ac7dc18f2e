"""The problem as frozen dataclasses of per-unit arrays."""
