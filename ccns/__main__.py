"""`python -m ccns`."""

from ccns.cli import main

if __name__ == "__main__":
    main()
