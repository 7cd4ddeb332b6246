"""The checks that mark a fit as suspect.

Each is a `Check`: an array function of a fit's record, and a message. A fit has those of its kind,
which `general` lists, and those of its estimator's record. `run` evaluates them.
"""
