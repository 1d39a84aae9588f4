"""Findings, and the sentences, tables and reports that are made from them."""
