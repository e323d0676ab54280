"""The examples in the docstrings of the public names run, and print what they show."""

import doctest
import importlib
import inspect

import pytest

SUFFIXES = ["", ".radio", ".solvers", ".policies", ".data", ".tasks"]


def public_examples():
    """Each docstring that has an example, be it that of a public name or of one of its methods."""
    found = {}
    for suffix in SUFFIXES:
        module = importlib.import_module(f"pagnn_lightning{suffix}")
        for name in module.__all__:
            subject = getattr(module, name)
            if inspect.isclass(subject) or inspect.isfunction(subject):
                for test in doctest.DocTestFinder().find(subject, f"{module.__name__}.{name}"):
                    if test.examples:
                        found[test.name] = test
    return found


EXAMPLES = public_examples()


def test_the_search_finds_functions_classes_and_names_that_are_imported_late():
    assert {
        "pagnn_lightning.solvers.rzf",
        "pagnn_lightning.policies.PAGNN",
        "pagnn_lightning.ChannelTracker",
    } <= EXAMPLES.keys()


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_docstrings_example_runs(name):
    assert not doctest.DocTestRunner().run(EXAMPLES[name]).failed
