"""The HTML report of one or several runs, and the look of every plot."""
