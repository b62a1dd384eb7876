import pytest

from benchmarks.places import STAN, disease_map, read, road_job, tables


@pytest.mark.parametrize("name", STAN)
def test_bym2_matches_stan(public_data, name):
    found = disease_map(*tables(name))
    for quantity, (mean, std) in STAN[name].items():
        is_hyperparameter = quantity in ("signal_std", "rho")
        assert found.estimate[quantity] == pytest.approx(mean, abs=std / (2 if is_hyperparameter else 4))
        assert is_hyperparameter or found["std"][quantity] == pytest.approx(std, rel=0.1)


def test_san_jose(public_data):
    assert road_job(read("san-jose-roads/roads.csv"), read("san-jose-roads/readings.csv"), "matern")["rmse"] < 8.27
