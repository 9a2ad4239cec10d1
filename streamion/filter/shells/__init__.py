"""The filter of slant TEC on several shells, which runs behind the one-shell filter. Internal."""
