"""Node layouts for meshfree methods. Points are always arrays of shape (n, dimension)."""

from nodegen.domains import Ball, Box, Implicit, Interval
from nodegen.layouts import adapted, cartesian, halton, product, refined
from nodegen.nodes import NodeError, Nodes
from nodegen.polygon import Polygon
from nodegen.polyhedron import Polyhedron
from nodegen.radius import elliptic_radius
from nodegen.report import quality
from nodegen.scatter import smooth
from nodegen.surfaces import Surface

__all__ = [
    "Ball",
    "Box",
    "Implicit",
    "Interval",
    "NodeError",
    "Nodes",
    "Polygon",
    "Polyhedron",
    "Surface",
    "adapted",
    "cartesian",
    "elliptic_radius",
    "halton",
    "product",
    "quality",
    "refined",
    "smooth",
]
