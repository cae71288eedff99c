import pytest

from tests.chaos import SCENARIOS, survive


@pytest.mark.slow
@pytest.mark.parametrize(("source", "engine"), SCENARIOS)
def test_a_short_run_of_faults_loses_and_repeats_nothing(broker, tmp_path, source, engine):
    if not broker.own:
        pytest.skip("a broker given by SSQP_TEST_KAFKA is not ours to restart")
    broker.stop()
    faults, _ = survive(tmp_path, source, engine, 8)
    assert {"driver killed", "disk full"} < faults.keys()
