"""The sequencer, and the assembly of benches and runs."""
