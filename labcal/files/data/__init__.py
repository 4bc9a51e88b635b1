"""Measurements that users already have: logs of readings, REV sweeps, and tables of gain and phase.

Every kind of file first becomes a `Sheet` of named columns. `source.py` is the way in.
"""
