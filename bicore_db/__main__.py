"""`python -m bicore_db` is the command `bicore-db`."""

from bicore_db.cli import main

if __name__ == "__main__":
    main(prog_name="bicore-db")
