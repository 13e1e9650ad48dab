"""Parameters that move, as the filters and the prediction-error methods both carry them."""
