"""The paper's own methods, which read the model, and its experiments."""
