import numpy as np
import pytest

from tests.support import fitted, job, least_squares, plant, stop, wait_for_rows


@pytest.mark.parametrize("uri", ["in/log.csv", "in/*"])
def test_followed_file_is_rotated(service, tmp_path, uri):
    """By renaming, by truncating, and while the job is down; with a half-written line."""
    frame, log = plant(700), tmp_path / "in" / "log.csv"
    log.parent.mkdir()

    def text(part, header=False):
        return frame[100 * part : 100 * (part + 1)].to_csv(index=False, header=header)

    def append(more):
        with log.open("a") as file:
            file.write(more)

    tables = job(uri, source={"follow": True}, run={"state": "state"})
    driver, port = service(tables)
    append(text(0, header=True) + text(1)[:70])
    wait_for_rows(port, 100)
    append(text(1)[70:])
    wait_for_rows(port, 200)
    append(text(2))
    log.rename(log.with_name("log.csv.1"))
    append(text(3, header=True))
    wait_for_rows(port, 400)
    log.write_text(text(4, header=True))
    wait_for_rows(port, 500)
    stop(driver)
    append(text(5))
    log.with_name("log.csv.1").rename(log.with_name("log.csv.2"))
    log.rename(log.with_name("log.csv.1"))
    append(text(6, header=True))
    driver, port = service(tables)
    wait_for_rows(port, 700)
    result = stop(driver)
    assert result.rows == {"used": 700, "rejected": 0}
    np.testing.assert_allclose(fitted(result), least_squares(frame), atol=1e-9)


def test_a_parquet_file_is_read_once_it_is_whole(service, tmp_path):
    (folder := tmp_path / "in").mkdir()
    data = plant(100).to_parquet()
    (folder / "a.parquet").write_bytes(data[:500])
    (folder / "b.parquet").write_bytes(data)
    driver, port = service(job("in", source={"follow": True}))
    wait_for_rows(port, 100)
    (folder / "a.parquet").write_bytes(data)
    wait_for_rows(port, 200)
    assert stop(driver).rows == {"used": 200, "rejected": 0}
