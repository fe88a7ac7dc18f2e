"""The command line: its flags, its three jobs, and what it prints."""
