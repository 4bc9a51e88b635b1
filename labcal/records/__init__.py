"""What is stored: the run folder, and tables in and out."""
