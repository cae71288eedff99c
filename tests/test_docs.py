import re
import tomllib

import pytest

from ssqp_stream.jobs import spec
from ssqp_stream.problem.kinds import KINDS
from ssqp_stream.solvers.settings import Settings
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    found = [
        (page, block) for page in PAGES for block in re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
    ]
    return [pytest.param(block, id=page.name) for page, block in found]


@pytest.mark.parametrize("block", blocks("python"))
def test_python_blocks_run(block):
    exec(block, {})


@pytest.mark.parametrize("block", blocks("toml"))
def test_job_blocks_load(block):
    assert spec.Job.load(tomllib.loads(block)).source


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert [link for link in links if not link.exists()] == []


def test_every_key_and_kind_is_in_the_reference():
    tables, text = (
        (spec.SourceSpec, spec.ModelSpec, spec.RunSpec, spec.SinkSpec, Settings),
        (ROOT / "docs/job-file.md").read_text(),
    )
    assert [
        key for key in (*KINDS, *(key for table in tables for key in table.model_fields)) if f"`{key}`" not in text
    ] == []


def test_each_failure_point_has_a_test_of_its_name():
    points = re.findall(r"^\| ([^|-]+) \|", (ROOT / "docs/recovery.md").read_text(), re.MULTILINE)[1:]
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert len(points) > 10
    assert [
        point for point in points if f"def test_{'_'.join(re.findall('[a-z]+', point.lower()))}(" not in tests
    ] == []
