"""Studies that are too long for the tests. Run each from the top folder: `python -m benchmarks.speed`."""
