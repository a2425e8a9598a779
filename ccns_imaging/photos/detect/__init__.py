"""Stage 3: detect and fit, and repeat on the residuals."""
