"""Tables and arrays in, tables out. Private."""
