"""Dead times: their Padé approximations, and the checks on the exact loop."""
