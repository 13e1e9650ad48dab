"""From a file to equations, derivatives and compiled functions; and simulation."""
