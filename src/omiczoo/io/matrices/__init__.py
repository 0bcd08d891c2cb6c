"""The steps from a file or a frame to a Matrix."""
