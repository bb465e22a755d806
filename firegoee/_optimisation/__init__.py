"""The optimiser. It sees an NLP, and no mesh, rank or clock."""
