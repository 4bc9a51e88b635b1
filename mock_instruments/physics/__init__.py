"""The true array, the air between it and the meter, and time."""
