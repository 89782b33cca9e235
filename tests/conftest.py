import os

import pytest

# The tests run in two processes, and their matrices are too small to gain from more threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def one_unrolled_size(monkeypatch):
    """Each unrolled size compiles the same source once more, so one stands for them all."""
    monkeypatch.setattr("robustfilt.estimators.engine._linear._UNROLLED", (4,))


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow cases in place of the rest")
    parser.addoption("--all", action="store_true", help="run the slow cases too")


def pytest_collection_modifyitems(config, items):
    if config.getoption("all"):
        return
    seen, chosen, others = set(), [], []
    for item in items:
        mark, name = item.get_closest_marker("slow"), item.nodeid.partition("[")[0]
        is_slow = mark is not None and (name in seen or not mark.kwargs.get("but_first"))
        seen.add(name)
        (chosen if is_slow == config.getoption("slow") else others).append(item)
    config.hook.pytest_deselected(items=others)
    items[:] = chosen
