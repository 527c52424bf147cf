"""Penalised terms, each rotated so that its penalty is a plain ridge."""
