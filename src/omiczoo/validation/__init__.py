"""The error and the warning that users see, and checks on arguments."""
