"""`analyse`: a thin layer that reads a design, and calls the public steps in turn."""
