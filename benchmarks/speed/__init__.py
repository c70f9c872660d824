"""The speed of tvsolve beside its peers and the papers' methods: `make bench`."""
