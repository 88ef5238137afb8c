"""Systems made of parts. Each kind of plant is a folder, behind the two interfaces of `base`."""
