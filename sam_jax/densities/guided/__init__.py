"""The guided estimator in a fit: how many draws each transition needs, and when to draw again."""
