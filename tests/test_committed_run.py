"""The committed notebooks and their comparison are whole, and of the published size."""

import json

import pandas as pd
import pytest

from dnopt._files import shipped
from dnopt.reproduction.published import as_text, published_items

NOTEBOOKS = sorted(shipped("notebooks").glob("*.ipynb"))
COMPARISON = pd.read_csv(shipped("notebooks") / "comparison.csv", dtype=str, keep_default_na=False)


def published_values(source):
    declared = pd.read_csv(source, comment="#", usecols=["notebook"])
    for notebook in declared.notebook.unique():
        for name, item in published_items(source.stem, notebook).items():
            if not item.quantities:
                yield name, "", ""
            for quantity, printed in item.quantities.items():
                yield name, quantity, "" if printed.published is None else as_text(printed.published)


@pytest.mark.parametrize("source", sorted(shipped("notebooks").glob("published/*.csv")), ids=lambda p: p.stem)
def test_every_published_value_is_compared(source):
    rows = COMPARISON.loc[COMPARISON.source == source.stem, ["item", "quantity", "published"]]
    assert sorted(rows.itertuples(index=False, name=None)) == sorted(published_values(source))


def test_the_comparison_is_of_paper_size_and_explains_its_differences():
    assert not COMPARISON.note.str.contains("quick size|not compared").any()
    assert COMPARISON.note[COMPARISON.status.isin(["differs", "trend"])].ne("").all()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_outputs_are_of_one_run_from_top_to_bottom(path):
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert not any(output["output_type"] == "error" for cell in cells for output in cell["outputs"])
