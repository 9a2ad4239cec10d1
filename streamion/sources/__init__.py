"""Where observations come from: NTRIP, TCP and files. Internal."""
