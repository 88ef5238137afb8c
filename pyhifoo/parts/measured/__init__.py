"""Measured frequency responses: their rational fits, and the checks on loops round them."""
