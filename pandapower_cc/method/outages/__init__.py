"""N-1 security: outages are screened, and the worst become states of one OPF."""
