"""Reading Gmsh files. The reader is our own, since others drop tags or trust a file's counts."""
