"""`io.Options` and the public `ChangeOptions` are one schema."""

from typing import get_type_hints

from bicore_db.io import Options
from bicore_db.types import ChangeOptions


def test_options_have_the_names_and_types_of_the_public_list():
    assert get_type_hints(Options) == get_type_hints(ChangeOptions) | {
        "changes": bool,
        "threads": bool,
    }
