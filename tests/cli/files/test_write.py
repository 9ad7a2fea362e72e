import csv
import io

import numpy as np
import pandas as pd
import pytest

from jwc._cli.files import write_csv


def written(columns):
    stream = io.StringIO()
    write_csv(pd.DataFrame(columns), stream)
    return list(csv.reader(io.StringIO(stream.getvalue())))


@pytest.mark.parametrize(
    ("text", "safe"),
    [
        *[(text, "'" + text) for text in ["=1+1", "+a", "-a", "-1+1", "@a", " =a"]],
        ("-1.10", "-1.10"),
        ("a;=b", "a;'=b"),
        ("\t=a\x1b", r"\t=a\x1b"),
        ('Köln, "Dom"', 'Köln, "Dom"'),
    ],
)
def test_text_stays_text(text, safe):
    assert written({text: [text], "level": pd.Categorical([text])}) == [[safe, "level"], [safe, safe]]


def test_numbers_stay_numbers():
    columns = {"x": [-0.1 - 0.2, np.nan], "n": pd.array([-(2**60), None]), "mixed": [np.float64(-1.5), None]}
    assert written(columns)[1:] == [["-0.30000000000000004", str(-(2**60)), "-1.5"], ["", "", ""]]
