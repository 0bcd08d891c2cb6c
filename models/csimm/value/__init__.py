"""The paper's model, which clusters genes by value."""
