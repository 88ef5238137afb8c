"""Seeded loops, and a referee for them that works from pyhifoo's manual alone.

Only `translation` and `comparison` import pyhifoo. The referee forms no state-space model and no
Padé term: all that it says comes from exact transfer functions at points of the complex plane.
"""
