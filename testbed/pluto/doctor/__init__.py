"""`airgrad doctor` for Plutos: measure a bench, judge it, and write its emulated twin."""
