"""Reads a user's file as text, cells, numbers and dates, or raises an error that says where it went wrong.

`text` and `workbook` open a file. `tables` reads a short table with known column names, such as a list of devices.
`sheets` reads a long table of times and values, with `headers` to find its header and `number_columns` for its values.
`numerals` and `dates` read single cells.
"""
