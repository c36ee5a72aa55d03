"""Speed, memory and accuracy, measured side by side. Run one as `python -m benchmarks.NAME`."""
