"""The paper's two solvers and classic REV, as they are printed."""
