"""Models laid out as matrices, in a text file or on the sheets of a workbook."""
