"""The full form's program, at its public import path."""

from omiczoo.models.loglinear.full.program import program

__all__ = ["program"]
