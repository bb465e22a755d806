"""A model on a reduced basis: the same forms and terms, on a subspace of a mesh's functions."""
