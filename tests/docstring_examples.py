"""Running the example in a docstring as a user would: with nothing imported or defined before it."""

import doctest
import inspect


def run_example(item, name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(item) or "", {"__name__": "example"}, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.attempted, f"{name} needs an example in its docstring"
    assert not outcome.failed, "".join(report)
