"""`python -m amsjax` is the `amsjax` command."""

from amsjax._cli.main import main

main()
