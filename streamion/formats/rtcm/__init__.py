"""RTCM 3. Internal."""
