"""Reading .xlsx and .ods workbooks.

python-calamine would read both, but it gives a blank for an error or a formula with no saved
value, which a matrix reads as 0. It also drops percent formats, and merged cells in .ods files.
"""
