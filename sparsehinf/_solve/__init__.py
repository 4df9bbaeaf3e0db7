"""The stages of a run: start, optimise, sparsify and certify."""
