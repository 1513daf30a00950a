"""The connection, and every statement on our tables. Storage knows no index and no algorithm."""
