"""The order in which a long program computes its nodes."""

from lrv_lightning.compiler.backends.program import Program, Work
from lrv_lightning.compiler.graph import Graph

STEPS = 1500


def order_of(output, coordinates):
    return Work(Program(0, coordinates, [output], means=[output])).per_sample


def test_work_on_whole_tensors_is_put_just_before_its_use():
    graph = Graph(32)
    sines = [graph.sample(i).apply("sin") for i in range(STEPS)]
    order = order_of(sum(sines, graph.zero), STEPS)
    assert sum(node.op == "sin" for node in order[:100]) <= 51


def test_paths_that_go_step_by_step_stay_side_by_side():
    graph = Graph(32)
    value, slope = graph.sample(0), graph.sample(1)
    for _ in range(STEPS):
        value, slope = value.apply("sin"), slope * value.apply("cos")
    order = order_of(slope + value, 2)
    assert {node.op for node in order[:6]} == {"sin", "cos", "mul"}
