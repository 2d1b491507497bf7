"""The placement of nodes on a domain: radius functions, the advancing front, repulsion and layouts."""
