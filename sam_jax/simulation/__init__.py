"""The Exact Algorithm, closed forms and fine schemes, for paths and bridges."""
