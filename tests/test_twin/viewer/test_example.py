from docstring_examples import run_example

import twin


def test_the_example_of_view(viewer):
    run_example(twin.view, "twin.view")
