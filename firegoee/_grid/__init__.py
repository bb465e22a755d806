"""The time grid, a mesh per interval, and the geometry shared by two meshes."""
