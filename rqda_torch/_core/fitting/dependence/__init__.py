"""Training rows that are not independent, where no groups say so. Leave-one-out flatters such rows.

`synthetic` finds classes whose rows were made from a few real ones, and keeps only those. `blocks` finds
classes whose rows have near neighbours, and leaves each row out together with them.
"""
