from benchmarks.histories import TASKS, fill, scores


def test_beijing(public_data):
    graph, Y, truth = TASKS["Beijing"]()
    found = scores(fill(graph, Y), truth)
    assert found["MAE"] < 9.85
    assert 0.93 < found["Coverage"] < 0.97
    assert found["Least bound"] >= 0


def test_los_angeles_with_outages(public_data):
    graph, Y, truth = TASKS["LA block"]()
    found = scores(fill(graph, Y), truth)
    assert found["MAE"] < 2.3
    assert 0.93 < found["Coverage"] < 0.97
