"""How forecast errors move the grid: the Jacobian and the variances."""
