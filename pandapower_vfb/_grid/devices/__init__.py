"""What regulates: each device owns its unknowns, equations, derivatives, modes, and the seams between modes."""
