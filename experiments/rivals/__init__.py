"""The models against the methods that their users run today, on data with a known answer."""
