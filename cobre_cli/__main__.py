"""`python -m cobre_cli`."""

from cobre_cli.main import main

main()
