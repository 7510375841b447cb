"""What any module of a user's needs, in a receiver or as an environment: copies, checks and a fingerprint."""
