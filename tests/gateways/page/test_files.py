import pytest
from lxml import html

from support.web import answering


def test_every_file_that_the_page_names_is_its_own(market):
    with answering(market) as client:
        named = html.fromstring(client.get("/").content).xpath("//script/@src | //link/@href")
        assert {client.get(path).status_code for path in named} == {200}
        assert all(path.startswith("static/") for path in named)


def test_only_the_pages_own_files_are_served(market):
    with answering(market) as client:
        for name in ("__init__.py", "..%2F__init__.py", "%2e%2e", "%00", "nothing.js"):
            assert client.get(f"/static/{name}").status_code == 404


@pytest.mark.slow
def test_an_unchanged_file_is_not_sent_again(market):
    with answering(market) as client:
        known = {"if-none-match": client.get("/static/page.js").headers["etag"]}
        assert client.get("/static/page.js", headers=known).status_code == 304
        assert client.get("/static/chart.js", headers=known).status_code == 200
