"""``python -m covrisk``."""

from covrisk.cli.main import main

main()
