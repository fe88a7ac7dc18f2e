"""Users' files: nets, MATPOWER cases and forecast errors."""
