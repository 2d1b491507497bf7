"""What is solved: operators, fields, boundary conditions and problems. Nothing here knows of nodes or methods."""
