"""The Kalman filter of VTEC and code biases. Internal."""
