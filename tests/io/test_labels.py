"""Files of IDs and their labels."""

import pytest

from bicore_db.errors import InputError
from bicore_db.io.labels import read_labels


@pytest.mark.parametrize(
    "text",
    [
        "1,Heat\n20,Up\n",
        "id, title\n1, Heat\n20, Up\n",
        "id,title\n1.0,Heat\n20.0,Up\n",
        "# Exported: 2023-12-11\n# Source: shop\nid,title,genre\n1,Heat,Crime\n20,Up,Kids\n",
    ],
)
def test_labels_are_found_however_the_file_was_saved(saved, text):
    labels = read_labels(saved(text))
    assert (labels["1"], labels["20"]) == ("Heat", "Up")


def test_id_as_written_comes_before_one_read_as_a_whole_number(saved):
    assert read_labels(saved("1,Heat\n1.0,Up\n")) == {"1": "Heat", "1.0": "Up"}


def test_bad_row_of_labels_is_refused(saved):
    with pytest.raises(InputError, match="line 2"):
        read_labels(saved("1,Heat\n2\n3,Up\n4,Jaws\n"))
