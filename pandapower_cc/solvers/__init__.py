"""One OPF solve: these bounds, from this start."""
