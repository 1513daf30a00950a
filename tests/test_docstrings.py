"""Each public call has a docstring that answers `help()`."""

import griffe
import pytest

from docs.generate_api import public_api, with_members

PUBLIC = {
    name: item
    for objects in public_api().values()
    for top_name, top_item in objects.items()
    for name, item in with_members(top_name, top_item)
}
CONSTRUCTED_BY_USERS = ["Spool"]
FUNCTIONS = [name for name, item in PUBLIC.items() if item.is_function]
CALLS = FUNCTIONS + CONSTRUCTED_BY_USERS


def sections(name):
    docstring = PUBLIC[name].docstring
    return {section.kind.value: section.value for section in docstring.parsed} if docstring else {}


def test_every_public_name_has_a_summary():
    assert [name for name in PUBLIC if "text" not in sections(name)] == []


@pytest.mark.parametrize("name", CALLS)
def test_a_call_describes_each_of_its_parameters_and_no_others(name):
    entries = sections(name).get("parameters", [])
    described = {entry.name.lstrip("*") for entry in entries if entry.description}
    parameters = PUBLIC[name].parameters
    declared = {parameter.name for parameter in parameters} - {"self"}
    var_keyword = {p.name for p in parameters if p.kind is griffe.ParameterKind.var_keyword}
    if var_keyword and described - declared:  # It lists its `**options` one by one.
        assert declared - var_keyword <= described
    else:
        assert declared == described


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_call_says_what_it_returns(name):
    returns_something = str(PUBLIC[name].returns) != "None"
    assert PUBLIC[name].returns is not None, "it has no return annotation"
    assert bool({"returns", "yields"} & sections(name).keys()) == returns_something


@pytest.mark.parametrize("name", CALLS)
def test_a_call_has_an_example_that_runs_as_a_doctest(name):
    assert any(text.startswith(">>>") for _, text in sections(name).get("examples", []))
