"""Plans: which setting to read next. They touch no instrument, clock or file."""
