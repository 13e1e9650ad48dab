"""Quick fits to a whole record, under a noise that is learned from it."""
