"""Node layouts for meshfree methods. Points are always arrays of shape (n, dimension)."""

from nodegen.arrays import NodeError
from nodegen.geometry.nodes import Nodes
from nodegen.geometry.polygon import Polygon
from nodegen.geometry.polyhedron import Polyhedron
from nodegen.geometry.shapes import Ball, Box, Implicit, Interval
from nodegen.output.measures import quality
from nodegen.placement.grading import elliptic_radius
from nodegen.placement.layouts import adapted, cartesian, halton, product, refined
from nodegen.placement.scatter import smooth
from nodegen.placement.surfaces import Surface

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
