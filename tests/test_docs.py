"""The manual's snippets run as they are printed, and its links lead somewhere."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

from ecogrid.cli.main import app
from support.environment import ROOT, free_port, port_is_open, wait_until
from support.markets import create_market, run

PAGES = [ROOT / "README.md", ROOT / "certs/README.md", *sorted(ROOT.glob("docs/*.md"))]
ENV = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_ci_runs_the_readme_s_test_command():
    command = snippets("README.md", "sh")[0].splitlines()[1]
    assert command in (ROOT / ".ci/run").read_text().splitlines()


@pytest.mark.slow
def test_the_readme_s_optimizer_follows_the_readme_s_market(tmp_path):
    broker, http = free_port(), free_port()
    operator = snippets("README.md", "sh")[1].replace(
        "init market", f"init market --broker-port {broker} --http-port {http}"
    )
    optimizer = snippets("README.md", "python")[0].replace(":1883", f":{broker}")
    options = {"cwd": tmp_path, "env": ENV, "text": True, "start_new_session": True}
    started = [subprocess.Popen(["bash", "-ec", operator], **options)]
    try:
        wait_until(lambda: port_is_open(http) or started[0].poll() is not None, "serve", 120)
        command = [sys.executable, "-u", "-c", optimizer]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, **options))
        with started[1].stdout as said:
            assert [next(said), next(said)] == ["Stream: spot\n", "Now: 750 DKK per MWh\n"]
            assert next(said).startswith("Known until: 2")
            assert run("--dir", tmp_path / "market", "unassign", 77777).code == 0
            assert any("StreamSwitched" in line and "stream=None" in line for line in said)
    finally:
        for process in started:
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(60)


@pytest.mark.slow
def test_the_snippets_on_streams_run(tmp_path):
    create_market(tmp_path / "market").close()
    (tmp_path / "prices.csv").write_text("time,DKK/MWh\n2090-01-01T00:00Z,1\n2090-01-01T01:00Z,2\n")
    (tmp_path / "households.csv").write_text("5\n6\n")
    options = {"cwd": tmp_path, "env": ENV | {"ECOGRID_DIR": "market"}, "text": True}
    subprocess.check_call(["bash", "-ec", "".join(snippets("docs/streams.md", "sh"))], **options)
    (program,) = snippets("docs/streams.md", "python")
    assert subprocess.check_output([sys.executable, "-c", program], **options) == "night\n"


def test_every_command_is_in_the_manual():
    listed = set(re.findall(r"`([a-z-]+)`", (ROOT / "docs/commands.md").read_text()))
    assert set(get_command(app).commands) <= listed


def test_the_readme_lists_every_page():
    linked = set(re.findall(r"\(docs/(\w+\.md)\)", PAGES[0].read_text()))
    assert linked == {page.name for page in ROOT.glob("docs/*.md")}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
