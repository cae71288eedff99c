"""Speed and accuracy, beside the peers. `make bench` runs them all; `python -m benchmarks NAME` runs some."""
