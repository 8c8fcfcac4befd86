"""The default: each transition goes to the cheapest engine that meets the tolerance.

`routing` makes that choice, and `rest` holds the guided part. `plan` joins the parts for a round of a fit, and `engine`
offers them by name.
"""
