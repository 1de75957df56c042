"""From any table, in a file or in Python, to contracts: one reader for all of them."""
