"""Remove the folder in which a load beyond memory once numbered its IDs."""

import os
import shutil


def clear_spill_files(file: str) -> None:
    shutil.rmtree(f"{os.path.realpath(file)}.bicore-scratch", ignore_errors=True)
