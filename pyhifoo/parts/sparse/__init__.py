"""Large sparse systems: their closed loops, the checks on those, and small projections."""
