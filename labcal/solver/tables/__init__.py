"""For each kind of table: how its fit starts, and what is checked and added to its error bars afterwards."""
