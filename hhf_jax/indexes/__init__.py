"""Indexes of codes: their files, keeping them in step with a folder, and searching them."""
