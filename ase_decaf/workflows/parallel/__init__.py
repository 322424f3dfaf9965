"""Jobs that share their reference calculations among workers: ``label`` and ``explore``."""
