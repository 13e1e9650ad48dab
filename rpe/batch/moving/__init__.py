"""Parameters that drift: the fit's filter carries them beside the states (Peterson, 4.4.1)."""
