"""The paper's own methods, which read the model. Private."""
