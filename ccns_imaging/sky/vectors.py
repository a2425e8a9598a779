"""Vectors and matrices as tuples, which compiled code keeps in registers."""

import math

from ccns_core.arrays import Floats
from ccns_core.jit import helper
from ccns_imaging.vector import ZERO

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]


@helper(inline=True)
def vector_at(table: Floats, row: int, column: int) -> Vector:
    """Three values of a table's row, from a column on."""
    return table[row, column], table[row, column + 1], table[row, column + 2]


@helper(inline=True)
def matrix_at(table: Floats, row: int) -> Matrix:
    """The first nine values of a table's row."""
    return vector_at(table, row, ZERO), vector_at(table, row, ZERO + 3), vector_at(table, row, ZERO + 6)


@helper(inline=True)
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper(inline=True)
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@helper(inline=True)
def distance(a: Vector, b: Vector) -> float:
    return norm((a[0] - b[0], a[1] - b[1], a[2] - b[2]))


@helper(inline=True)
def rotate(matrix: Matrix, vector: Vector) -> Vector:
    return dot(matrix[0], vector), dot(matrix[1], vector), dot(matrix[2], vector)


@helper(inline=True)
def rotate_back(matrix: Matrix, vector: Vector) -> Vector:
    a, b, c = matrix
    return rotate(((a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])), vector)


@helper(inline=True)
def compose(second: Matrix, first: Matrix) -> Matrix:
    return rotate_back(first, second[0]), rotate_back(first, second[1]), rotate_back(first, second[2])
