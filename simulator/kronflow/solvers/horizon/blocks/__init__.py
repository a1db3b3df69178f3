"""The constraints over time. Each adds named rows to a programme, and reads its prices back.

`p` holds the numbers of the outputs' variables, by period and unit.
"""
