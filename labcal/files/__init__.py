"""Reading what people type and save: text, tables, TOML and quantities, and the schemas of their files."""
