"""What a setting reads: the table, the bench's terms and the noise. `forward.py` has the equation."""
