import pytest
import sqlalchemy

from labcal.records.database import Database


def connect_arguments(url):
    def capture(dialect, record, arguments, keywords):
        raise LookupError(keywords)

    database = Database(url)
    sqlalchemy.event.listen(database._engine, "do_connect", capture)
    with pytest.raises(LookupError) as raised:
        database.runs()
    return raised.value.args[0]


def test_the_urls_own_options_are_kept():
    keys = connect_arguments("postgresql://line@127.0.0.1/x?options=-csearch_path%3Dline&connect_timeout=17")
    assert (keys["options"], keys["connect_timeout"]) == ("-c statement_timeout=20000 -csearch_path=line", 17)
    assert connect_arguments("sqlite:///x.db?timeout=3")["timeout"] == 3


def test_so_are_those_of_the_environment(monkeypatch):
    monkeypatch.setenv("PGOPTIONS", "-csearch_path=line")
    assert connect_arguments("postgresql://line@127.0.0.1/x")["options"].endswith(" -csearch_path=line")
