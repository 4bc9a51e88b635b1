"""Limits, verdicts, comparisons and yield. No input or output."""
