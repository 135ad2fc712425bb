"""Reading models, rules and other tables from files, and exporting models."""
