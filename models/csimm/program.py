"""Both forms' programs, at their public import path."""

from omiczoo.models.csimm.pattern.program import pattern_program
from omiczoo.models.csimm.value.program import program

__all__ = ["pattern_program", "program"]
