"""A scheduler: run the ready node that frees the most values, and among those the newest."""

import networkx as nx

import rcgc


@rcgc.scheduler("schedule-greedy")
def greedy(graph: nx.DiGraph) -> list[str]:
    waiting, uses_left = dict(graph.in_degree), dict(graph.out_degree)
    ready, order = [node for node in graph if not waiting[node]], []

    def gain(node: str) -> int:
        return sum(uses_left[source] == 1 for source in graph.pred[node]) - bool(uses_left[node])

    while ready:
        order.append(node := max(reversed(ready), key=gain))
        ready.remove(node)
        for source in graph.pred[node]:
            uses_left[source] -= 1
        for user in graph.succ[node]:
            waiting[user] -= 1
            if not waiting[user]:
                ready.append(user)
    return order
