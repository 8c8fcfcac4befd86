"""From checked arguments, through a start and rounds of maximising, to estimates and their warnings."""
