"""When do rounds end? The predictor, and what the theorems prescribe."""
