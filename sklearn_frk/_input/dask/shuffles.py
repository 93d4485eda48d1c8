"""Finding, from the shape of a task graph, whether Dask shuffles a frame's rows.

A shuffle, as in a sort or a join, puts rows in an order that may differ each time that it runs.
Two collections that come from one then line up only if they share its tasks.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from typing import Any, TypeAlias

Key: TypeAlias = Hashable  # of a task: the name of its step, and the numbers of its partition
Plan: TypeAlias = dict[Key, set[Key]]  # the tasks whose results each task needs


def plan_of(pieces: list[Any]) -> Plan:
    """Return the tasks of the frames from which the delayed partitions of one collection come.

    Dask plans a frame as a whole, which makes it a layer of the graph that depends on no other.
    The layers above it are operations on arrays, and those keep a fixed order.
    """
    from dask.highlevelgraph import HighLevelGraph

    graph = pieces[0].dask
    if not isinstance(graph, HighLevelGraph):
        graph = HighLevelGraph.from_collections("plan", graph)
    lowest = {name: layer for name, layer in graph.layers.items() if not graph.dependencies[name]}
    frames = HighLevelGraph(lowest, {name: set() for name in lowest})
    return {key: set(inputs) for key, inputs in frames.get_all_dependencies().items()}


def plans_of_arguments(plan: Plan) -> list[Plan]:
    """Split a plan into one for each collection that its last step reads."""
    keys_by_step: dict[Key, list[Key]] = {}
    for last in _last_tasks(plan):
        for key in plan[last]:
            keys_by_step.setdefault(_step(key), []).append(key)
    return [_needed_for(plan, keys) for keys in keys_by_step.values()]


def shuffled_apart(*plans: Plan) -> bool:
    """Whether any of the plans shuffles its rows in tasks that not all of them share."""
    shared = set.intersection(*map(set, plans))
    return any(is_shuffled(plan, ignored=shared) for plan in plans)


def is_shuffled(plan: Plan, ignored: Collection[Key] = ()) -> bool:
    """Whether the rows pass both a step that splits partitions and a step that joins them."""
    readers = Counter((source, _step(key)) for key in plan for source in plan[key])
    splits = False
    joins = False
    pending = _last_tasks(plan)
    seen: set[Key] = set()
    while pending:
        key = pending.pop()
        if key in seen or key in ignored:
            continue
        seen.add(key)
        inputs = plan[key]
        exclusive = {source for source in inputs if readers[source, _step(key)] == 1}
        # Beside a partition of its own, what a task shares is a constant, such as a column's mean.
        row_sources = exclusive or inputs
        splits |= bool(inputs - exclusive)
        joins |= len(set(map(_step, row_sources))) < len(row_sources)
        pending |= row_sources
    return splits and joins


def _step(key: Key) -> Key:
    """Return the part of a key that is the same for every partition."""
    return key[0] if isinstance(key, tuple) else key


def _last_tasks(plan: Plan) -> set[Key]:
    """Return the tasks whose results no other task needs."""
    return set(plan).difference(*plan.values())


def _needed_for(plan: Plan, keys: Iterable[Key]) -> Plan:
    """Return the part of a plan that computes the given tasks."""
    needed: Plan = {}
    pending = set(keys)
    while pending:
        key = pending.pop()
        needed[key] = plan[key]
        pending.update(source for source in plan[key] if source not in needed)
    return needed
