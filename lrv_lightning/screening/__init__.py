"""Whether a contract is in the box, outside it or invalid, and the words that say so."""
