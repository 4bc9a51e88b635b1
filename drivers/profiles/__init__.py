"""The chip profiles that ship with labcal."""
