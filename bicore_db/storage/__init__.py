"""The connection, transactions, and tables ⇄ arrays. Storage knows no algorithm."""
