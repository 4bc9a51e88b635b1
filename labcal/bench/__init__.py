"""A bench file in; open, tunable, safe instruments out."""
