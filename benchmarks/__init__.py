"""Speed, memory and accuracy beside what users would otherwise run: `python -m benchmarks`."""
