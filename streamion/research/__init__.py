"""For work after the fact: TEC from whole files, and the results of a run as tables and arrays."""
