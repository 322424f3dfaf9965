"""Sharing reference calculations among workers, and the jobs that have many to share."""
