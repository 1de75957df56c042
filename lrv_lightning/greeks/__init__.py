"""The Greeks of a pricer: how they are taken, their reference, and their measured errors."""
