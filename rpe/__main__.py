"""`python -m rpe` is the `rpe` command."""

from rpe.cli import main

if __name__ == "__main__":
    main()
