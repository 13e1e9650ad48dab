"""The terms that a model may lack, as text for its file and as numbers for a score test."""
