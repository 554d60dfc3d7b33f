"""`python -m nomagym`."""

from nomagym.cli import main

if __name__ == "__main__":
    main()
