"""The IRI background, the Kalman filter and the batch solver. Internal."""
