"""The linearised fit, solved in two ways that each suit one kind of table. `system.py` says what both give."""
