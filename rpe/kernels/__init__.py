"""Compiled code: blocks of arrays in, a status out. Nothing here imports the rest of rpe."""
