"""The nodes of a polygon or a line, against Shapely's clipping on a far finer grid."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from shapely import LineString, MultiPoint, MultiPolygon, Point, Polygon, box

from sklearn_frk._geometry.quadrature import for_predicting
from sklearn_frk._input.shapes import centres_and_outlines

from dense_areas import clipped_nodes

ANGLES = np.linspace(0, 2 * np.pi, 300, endpoint=False)
COAST = (1 + 0.4 * np.sin(7 * ANGLES) + 0.1 * np.sin(53 * ANGLES))[:, None]
SHAPES = {
    "square": box(0, 0, 2, 2),
    "triangle": Polygon([(0, 0), (3, 1), (1, 2)]),
    "ring": Point(1, 1).buffer(1.5) - Point(1.3, 1).buffer(0.9),
    "coast": Polygon(COAST * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])),
    "islands": MultiPolygon([box(0, 0, 1, 2), box(2, 2, 2.5, 2.6), box(3, 0, 3.01, 0.01)]),
    "sliver": Polygon([(0, 0), (3, 2), (3, 2 + 1e-6)]),
    "line": LineString([(0, 0), (2, 0), (2, 1.5), (0.3, 0.4)]),
    "upright line": LineString([(1, 0), (1, 3)]),
}


def nodes_of(geometries, step, on_sphere=False):
    labels = np.arange(len(geometries))
    centres, outlines = centres_and_outlines(np.array(geometries), labels, on_sphere)
    quadrature, shapes = for_predicting(outlines, step, 3 * step)
    return quadrature.spread(centres, shapes)


def wave(nodes):
    return np.sin(nodes @ [1.3, 0.9] + 0.4)


@pytest.mark.parametrize("name", SHAPES)
def test_a_plane_is_exact_and_a_wave_converges(name):
    fine, weights = clipped_nodes(SHAPES[name], 100)
    for step in (1.0, 0.3, 0.1):
        most = min(2.5 * step**2 / 24 / 4, 0.01)  # a quarter of the midpoint rule's bound
        nodes, averaging = nodes_of([SHAPES[name]], step)
        assert averaging.data.min() > 0
        assert_allclose(averaging @ nodes, shapely.get_coordinates(SHAPES[name].centroid), 0, 1e-6)
        assert abs(averaging @ wave(nodes) - weights @ wave(fine)) < most


def test_nodes_depend_on_neither_the_other_shapes_nor_the_order_of_vertices():
    together, averaging = nodes_of([*SHAPES.values(), Point(5, 5)], 0.3)
    for mean, shape in zip(averaging @ wave(together), SHAPES.values(), strict=False):
        nodes, own = nodes_of([shapely.reverse(shape)], 0.3)
        assert_allclose(own @ wave(nodes), mean, atol=1e-9)
    assert_array_equal(together[-1], [5, 5])


def test_sets_of_points_mixed_collections_and_hairlines():
    cores = MultiPoint([(0, 0), (3, 0), (0, 1)])
    mixed = shapely.GeometryCollection([Point(9, 9), MultiPolygon([box(0, 0, 1, 1)])])
    hairline = Polygon([(0, 0), (3, 2), (3, 2 + 1e-13)])
    nodes, averaging = nodes_of([cores, mixed, hairline], 0.1)
    assert_allclose(averaging[[0]] @ nodes**2, [[3, 1 / 3]])
    assert_allclose(averaging[[1, 2]] @ nodes, [[0.5, 0.5], [1.5, 1]], atol=1e-3)


@pytest.mark.parametrize(
    "shape",
    [
        box(170, 40, 195, 75) - box(178, 50, 185, 60),
        Polygon(
            [(170, 40), (-165, 40), (-165, 75), (170, 75)],
            [[(-175, 50), (-175, 60), (178, 60), (178, 50)]],
        ),
        (box(170, 40, 180, 75) | box(-180, 40, -165, 75))
        - (box(178, 50, 180, 60) | box(-180, 50, -175, 60)),
    ],
)
def test_each_way_to_write_a_polygon_across_the_date_line(shape):
    fine, weights = clipped_nodes(box(170, 40, 195, 75) - box(178, 50, 185, 60), 100, True)
    nodes, averaging = nodes_of([shape], 200.0, on_sphere=True)
    assert_allclose(averaging @ (nodes % 360), [weights @ fine], atol=0.01)


def test_a_polar_cap_and_a_meridian_are_weighted_by_area_and_length():
    cap = box(-180, 30, 180, 90)
    bend = LineString([(0, 0), (0, 60), (120, 60)])
    nodes, averaging = nodes_of([cap, bend], 200.0, on_sphere=True)
    assert_allclose(averaging[[0]] @ np.sin(np.radians(nodes[:, 1])), 0.75, atol=1e-4)
    assert_allclose(averaging[[1]] @ nodes, [[30, 45]], atol=1e-2)
