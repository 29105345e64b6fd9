"""Today's code beside the last release, which is installed from git. `make test-slow` runs these."""
